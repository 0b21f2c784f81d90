"""`make coverage`: how often a fit's volume is within two standard errors of the truth."""

import argparse
import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch

import convexnet as cn
from experiments.bench.meter import Row, table

_SIZES = np.array([3.0, 2.0, 1.0])
_BUMPS = np.array(
    [[0.9, 0.2, 0.1], [-0.5, 1.3, 0.0], [-0.6, -0.9, 0.7], [0.1, -0.2, -1.6], [0.3, 0.3, 1.0]]
)

GAUGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ellipsoid": lambda x: np.linalg.norm(x / _SIZES, axis=1),
    "box": lambda x: np.abs(2 * x / _SIZES).max(1),
    "uneven": lambda x: (
        0.25 * np.linalg.norm(x, axis=1) + 0.5 * ((x @ _BUMPS.T).clip(0) ** 3).sum(1) ** (1 / 3)
    ),
}


def true_volume(name: str) -> float:
    if name == "box":
        return float(_SIZES.prod())
    rule = cn.GaugeBody(cn.SublinearNet(3, 8)).fine_rule()
    return float(rule.weights.numpy() @ GAUGES[name](rule.nodes.numpy()) ** -3 / 3)


def trial(
    name: str, seed: int, count: int = 300, noise: float = 0.05
) -> tuple[float, float, float]:
    """Return the volume's error, its standard error, and the seconds. The points are uneven too."""
    torch.set_num_threads(1)
    random, start = np.random.default_rng([seed, 7]), time.process_time()
    rays = random.standard_normal((count, 3)) * (_SIZES if name != "uneven" else 1)
    points = rays / GAUGES[name](rays)[:, None] + noise * random.standard_normal(rays.shape)
    metrics = cn.solve(cn.Fit(data=points)).metrics
    return (
        metrics["volume"] - true_volume(name),
        metrics["volume_uncertainty"],
        time.process_time() - start,
    )


def row(name: str, results: Sequence[tuple[float, float, float]]) -> Row:
    errors, stated, seconds = np.transpose(results)
    return {
        "body": name,
        "within two": f"{np.mean(np.abs(errors) < 2 * stated):.0%}",
        "bias": f"{errors.mean():.3f}",
        "spread": f"{errors.std():.3f}",
        "stated": f"{stated.mean():.3f}",
        "seconds": f"{seconds.mean():.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser("make coverage", description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--points", type=int, default=300)
    parser.add_argument("--noise", type=float, default=0.05)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:

        def measured(name: str) -> Row:
            jobs = [
                pool.submit(trial, name, n, given.points, given.noise) for n in range(given.samples)
            ]
            return row(name, [job.result() for job in jobs])

        for line in table(map(measured, GAUGES)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
