"""The numbers that steer the search among polytopes and the test of its answer.

Lengths are relative to the body's radius, and gains to the size of the objective. The sizes of the
networks' stages are in `schedule.py`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple


class Effort(NamedTuple):
    """A descent ends after `steps`, or when a step promises less than `least_gain`. A violation
    below `feasible` is none, and `level` is that of the PDE solver. A descent that clearly
    cannot reach the score `bar` is given up."""

    steps: int
    least_gain: float
    feasible: float
    level: float
    bar: float | None = None


@dataclass(frozen=True)
class Tuning:
    """The defaults are those of a geometric problem in the plane; `tuning_for` adapts them."""

    tolerance: float = 1e-6
    """A run has converged if the remaining gain is smaller."""
    same_value: float = 1e-5
    """Starts that end closer have reached one value, as in a family of equal bodies."""

    # The starts, and descents on forms of few numbers.
    polytopes_per_start: int = 8
    """The polytopes for each of the run's `restarts`; twice as many under a limit with a PDE."""
    disturbance: float = 0.5
    """The largest random disturbance of a start's evenly spread units, and the deviation of the
    logarithms of a long start's axes."""
    rough: Effort = Effort(steps=30, least_gain=1e-5, feasible=1e-4, level=0.0)
    careful: Effort = Effort(steps=60, least_gain=1e-8, feasible=1e-7, level=0.7)
    final: Effort = Effort(steps=150, least_gain=1e-14, feasible=1e-9, level=1.4)
    """`rough` is the effort for a start, `careful` for a move, and `final` for the answer."""
    penalties: tuple[float, ...] = (6.0, 200.0, 1e4)
    """The penalties on the violation, which are tried in turn. One above the multipliers is exact,
    and a larger one only shortens steps."""
    noise: float = 1e-6
    """A smaller gain may come from steps that were left out, or from the solver's mesh."""
    same_optimum: float = 3e-4
    """Starts whose rough values are closer have found one optimum."""
    leaders: int = 3
    """So many distinct optima are taken further, and one fewer of the trained networks."""
    thinnest: float = 60.0
    largest: float = 600.0
    """Walls for a polytope's length over its thickness, and for the change of its size."""
    idle: float = 1e-4
    """Units whose loss changes the volume by less are likely to gain nothing."""
    almost_symmetric: tuple[float, ...] = (3e-3, 4e-2)
    """A polytope that is so close to having a symmetry is tried with it."""
    suggested_symmetry: float = 0.3
    """In space, the symmetry that the best start has within this distance is refined too."""

    # The hunt under a limit on the units.
    hop: Effort = Effort(steps=60, least_gain=1e-9, feasible=1e-8, level=0.0)
    hops_per_unit: int = 15
    most_idle_hops: int = 450
    """Descents in a row that must gain nothing, for each unit and at most."""
    most_hops: int = 2000
    """The most descents of a hunt on a small polytope; half as many on one of 30 units."""

    # Random moves, where refinement is too dear.
    patience: int = 8
    """Moves in a row that must gain nothing."""
    move_steps: int = 300
    """The steps that the moves of one leader may take in all."""

    # Refinement.
    first_planes: int = 24
    """The number of planes around a curved body at the first level."""
    own_planes: int = 300
    """A polytope of at most so many facets starts from all of them."""
    most_planes: int = 8000
    level_steps: tuple[int, int] = (12, 80)
    """The steps of a descent at the finest levels, and at the coarsest."""
    race_precision: float = 3e-4
    """Rival shapes are refined until less than this is left to gain, and then compared."""
    race_planes: int = 100
    """Rival shapes are also compared once they have more than this many facets."""
    wide: float = 0.3
    """A facet of this width counts as flat: it may tilt, and is tested for bending."""
    least_angle: float = 2e-3
    """The slightest bend that is tried. One that is missed can gain about its square."""
    memory: int = 6
    """Steps from which a descent learns the curvature."""

    # Networks.
    blunt: float = 15.0
    """A network that is no sharper has no wish for corners, and is trained to its end."""
    network_steps: int = 60
    """The steps of the further training by which a network is tested."""


def tuning_for(dim: int, solves: bool, limited: bool = False, derived: bool = False) -> Tuning:
    """Return the numbers for this dimension, for whether a PDE is solved, for whether there is a
    limit on the units, and for whether the formula has derived bodies or inner searches."""
    tuning = Tuning()
    if limited and not solves:
        tuning = replace(tuning, same_value=1e-7)
    if dim > 2:
        tuning = replace(
            tuning,
            tolerance=2e-4,
            careful=tuning.careful._replace(level=0.0),
            final=tuning.final._replace(level=0.7),
            first_planes=60,
            own_planes=3000,
            most_planes=36_000,
            level_steps=(6, 50),
            race_precision=1e-2,
            race_planes=500,
            least_angle=2e-2,
            memory=0,
        )
    if derived:
        # Their pieces are dense in the vertices, so only hundreds of facets can be afforded.
        tuning = replace(
            tuning,
            tolerance=max(tuning.tolerance, 3e-5),
            own_planes=150 if dim == 2 else 500,
            most_planes=700 if dim == 2 else 2000,
            race_planes=50 if dim == 2 else 200,
        )
    if solves:
        tuning = replace(
            tuning,
            polytopes_per_start=3,
            noise=3e-5 if dim == 2 else 1e-3,
            leaders=2,
            patience=4,
            own_planes=150,
            race_planes=50,
            most_planes=1400,
            level_steps=(8, 30),
        )
    return tuning
