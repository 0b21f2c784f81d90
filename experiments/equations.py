"""`make equations`: optimal shapes for drag, capacity and elasticity, each with a second value."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, jv

import convexnet as cn
from convexnet.status import with_error
from experiments.bench.meter import Row, table
from experiments.walks import capacity_by_walks

_WALKS = 4_000_000


class Result(NamedTuple):
    """The least value of a `formula`, the `bound` that it must not exceed, and the `choices` of
    `solve`. With `flattens` there is no optimum."""

    formula: str
    dim: int
    bound: float
    choices: dict[str, Any] = {}
    flattens: bool = False

    def solved(self) -> cn.Solution:
        """These are general shapes; `experiments/revolution.py` has those of revolution."""
        choices: dict[str, Any] = {"symmetry": "none", **self.choices}
        return cn.solve(cn.Custom(minimize=self.formula, dim=self.dim), **choices)

    def second_value(self, solution: cn.Solution) -> tuple[float, float] | None:
        """A run that finds no optimum asks no second method. Random walks stand in for it."""
        if not self.flattens:
            return solution.metrics["second_value"], solution.metrics["second_error"]
        if "capacity" not in solution.metrics:
            return None
        factor = solution.value / solution.metrics["capacity"]
        value, error = capacity_by_walks(solution.body, _WALKS)
        return factor * value, factor * error


def lame_of_the_disc(ratio: float) -> float:
    """Return the first eigenvalue times the area, for μ = 1 and λ = `ratio`. It is that of the
    torsional mode, or of the one with an angular frequency of 1."""
    slowness = (ratio + 2) ** -0.5

    def determinant(k: float) -> float:
        return float(j0(k) * jv(2, slowness * k) + j0(slowness * k) * jv(2, k))

    torsional = jn_zeros(1, 1)[0]
    changes = determinant(1.0) * determinant(torsional) < 0
    return math.pi * (brentq(determinant, 1.0, torsional) if changes else torsional) ** 2


def _lame(poisson: float) -> Result:
    """The bound is the disc's value. In plane strain, λ/μ is 2ν / (1 − 2ν)."""
    ratio = round(2 * poisson / (1 - 2 * poisson), 9)
    strain = f"2*(ux^2 + vy^2) + (uy + vx)^2 + {ratio} * (ux + vy)^2"
    formula = f"eigenvalue(1, integral({strain}), integral(u^2 + v^2), u=H10, v=H10) * area"
    return Result(formula, 2, lame_of_the_disc(ratio) * (1 + 1e-7))


_VOLUME, _AREA = (
    "drag(0, 0, 1) / (3 * volume / (4 * pi))^(1/3)",
    "drag(0, 0, 1) / sqrt(area / (4 * pi))",
)


def _network(units: int, **choices: Any) -> dict[str, Any]:
    return {"parametrization": cn.Parametrization("gauge", units), "restarts": 1, **choices}


RESULTS = {
    "drag at given volume": Result(_VOLUME, 3, 0.9544),
    "the same, trained longer": Result(
        _VOLUME, 3, 0.9543, _network(120, optimizer=cn.BFGS(tolerance=1e-7))
    ),
    "drag at given area": Result(_AREA, 3, 0.888, flattens=True),
    "the same, with an axis": Result(_AREA, 3, 0.888, _network(384, symmetry="cyclic24")),
    "capacity / sqrt(area)": Result("capacity / sqrt(area)", 3, 0.26, flattens=True),
    **{f"Lamé, ν = {poisson}": _lame(poisson) for poisson in (0.1, 0.25, 0.375, 0.45)},
}


def main() -> None:
    parser = argparse.ArgumentParser("make equations", description=__doc__)
    parser.add_argument("--skip", type=int, default=0, help="leave out so many of the first rows")
    given = parser.parse_args()

    def rows() -> Iterator[Row]:
        for name, result in list(RESULTS.items())[given.skip :]:
            start = time.perf_counter()
            solution = result.solved()
            seconds, second = time.perf_counter() - start, result.second_value(solution)
            yield {
                "problem": name,
                "value": with_error(solution.value, solution.error),
                "second method": with_error(*second) if second else "none",
                "bound": f"{result.bound:.6g}",
                "status": solution.status.value,
                "seconds": f"{seconds:.0f}",
            }

    for line in table(rows()):
        print(line, flush=True)


if __name__ == "__main__":
    main()
