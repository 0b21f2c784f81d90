"""What solvers can be asked for. This file needs no PyTorch, so that listings can read it."""

ABILITIES = {
    "torsion": "the torsional rigidity",
    "ritz": "the torsional rigidity, where it is maximised",
    "torsion_max": "the maximum of the torsion function",
    "slope": "the slope of the solution on the boundary",
    "poisson": "a Poisson problem with any source",
    "dirichlet": "Dirichlet eigenvalues",
    "neumann": "Neumann eigenvalues",
    "steklov": "Steklov eigenvalues",
    "robin": "Robin eigenvalues",
}
"""The abilities that a `Discretization` serves by its methods `poisson` and `spectrum`. Any other
ability is the name of a further method."""
