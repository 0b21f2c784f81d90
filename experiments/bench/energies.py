"""The general Galerkin path against the built-in functionals that are its special cases."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

import convexnet as cn
from convexnet.functionals.measurements import shape_function
from convexnet.solvers.catalogue import polytope_solver
from convexnet.solvers.iterative import Need
from experiments.bench.meter import Row, fastest


def _cost(body: cn.Body, level: float, formula: str) -> float:
    """Return the time of a value and its gradient, on a body that moves as it does in training."""
    solver = polytope_solver(["energy"], body.dim) if body.faces else cn.Spectral()
    pde, function = solver.discretize(body, level), shape_function(formula, "bench")
    pde.relax(Need(1e-9, 2))
    shear, steps, hints = torch.ones_like(body.transform).triu(), itertools.count(), {}  # type: ignore[var-annotated]

    def step() -> None:
        transform = (body.transform + 1e-3 * (next(steps) % 9) * shear).requires_grad_()
        shape = cn.Measurements(body.replace(transform=transform), None, lambda: pde, 1e-3)
        shape.hints = hints
        function(shape).backward()

    return fastest(step)


def energies() -> Iterator[Row]:
    for dim, levels in ((2, (2.7, 1.4)), (3, (1.2, 0.7))):
        smooth = cn.GaugeBody(cn.SublinearNet(dim, 12 * dim))
        polytope = cn.hull_of(np.random.default_rng(0).standard_normal((12, dim)))
        square = " + ".join(f"u{axis}^2" for axis in "xyz"[:dim])
        twins = {
            "torsion": f"min(integral(({square}) / 2 - u), u=H10)",
            "dirichlet(2)": f"eigenvalue(2, integral({square}), integral(u^2), u=H10)",
        }
        for kind, body, level in zip(
            ("smooth", "polytope"), (smooth, polytope), levels, strict=True
        ):
            row: Row = {"body": f"{dim}D, {kind}"}
            for special, general in twins.items():
                fast, slow = (_cost(body, level, formula) for formula in (special, general))
                row |= {
                    f"`{special}`, ms": 1e3 * fast,
                    f"as an energy, times {special}": slow / fast,
                }
            yield row
