"""`make revolution`: the optimal bodies of revolution of the results, each with a second value."""

import argparse
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch

import convexnet as cn
from convexnet.status import with_error
from experiments.bench.meter import Row, table

_LONG, _SPINDLE = "from a long start", [(0, -3), (1, -2), (1, 2), (0, 3)]
_DRAG = "drag(0, 0, 1) / "
PROBLEMS: dict[str, tuple[Any, dict[str, Any]]] = {
    **{
        f"λ{k} in {dim}D": (cn.Eigenvalue, {"dim": dim, "k": k})
        for k in (2, 3)
        for dim in range(3, 9)
    },
    **{f"λ3 in {dim}D, {_LONG}": (cn.Eigenvalue, {"dim": dim, "k": 3}) for dim in range(3, 9)},
    **{
        f"torsion gradient in {dim}D, {fixed}": (
            cn.TorsionGradient,
            {"dim": dim, "constraint": fixed},
        )
        for dim in (3, 4)
        for fixed in ("volume", "perimeter")
    },
    "drag, volume": (cn.Custom, {"dim": 3, "minimize": _DRAG + "(3 * volume / (4 * pi))^(1/3)"}),
    "drag, area": (cn.Custom, {"dim": 3, "minimize": _DRAG + "sqrt(area / (4 * pi))"}),
    "capacity, area": (cn.Custom, {"dim": 3, "minimize": "capacity / sqrt(area)"}),
}


def tip_angles(body: Any) -> list[float]:
    """Return the whole angles at both ends, from a cubic through the meridian within 0.3 radii of
    the axis. The saved polygon's last side matters too little to the value to be trusted."""
    rows = body.rows()
    widest, angles = rows[:, 0].argmax(), []
    radii = np.linspace(0.03, 0.3, 100) * rows[widest, 0]
    for half in (rows[: widest + 1], rows[widest:][::-1]):
        slope = np.polyfit(radii, np.interp(radii, *half.T), 3)[-2]
        angles.append(180 - 2 * float(np.degrees(np.arctan(abs(slope)))))
    return angles


def solved(name: str, seed: int) -> Row:
    torch.set_num_threads(1)
    began, (kind, keys) = time.process_time(), PROBLEMS[name]
    problem = kind(**keys)
    init = cn.revolved(_SPINDLE, problem.dim) if _LONG in name else None
    solution = cn.solve(problem, symmetry="revolution", seed=seed, init=init)
    metrics, found = solution.metrics, solution.metrics["structure"]
    return {
        "problem": name,
        "seed": seed,
        "value": with_error(solution.value, solution.error),
        "second method": with_error(metrics.get("second_value"), metrics.get("second_error")),
        "length / diameter across": f"{found['length'] / (2 * found['radius']):.3g}",
        "tips": ", ".join(f"{angle:.1f}°" for angle in tip_angles(solution.body)),
        "status": solution.status.value,
        "seconds": round(time.process_time() - began),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("make revolution", description=__doc__)
    parser.add_argument("words", nargs="*", help="solve only the problems whose names hold one")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, one core each")
    options = parser.parse_args(arguments)
    names = [name for name in PROBLEMS if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"no problem has such a name; choose from {'; '.join(PROBLEMS)}")
    runs = [(name, seed) for name in names for seed in options.seeds]
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        for line in table(pool.map(solved, *zip(*runs, strict=True))):
            print(line, flush=True)


if __name__ == "__main__":
    main()
