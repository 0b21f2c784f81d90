"""`make coverage`: how often a fit's sizes are within two standard errors of the truth."""

import argparse
import multiprocessing
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

import convexnet as cn
from experiments.bench.meter import Row, table
from experiments.specimens import SPECIMENS, Cloud, Mask, Measurement, UnequalCloud


class Study(NamedTuple):
    """The samples take the specimens of dimension `dim` in turn; a slow study has a `share` of
    the usual number."""

    dim: int
    measurement: Measurement
    share: float = 1.0


STUDIES = {
    **{f"{count} points, plane": Study(2, Cloud(count)) for count in (10, 14, 20, 30, 300)},
    **{f"{count} points, space": Study(3, Cloud(count)) for count in (10, 20, 30, 300)},
    "30000 points, plane": Study(2, Cloud(30_000, 0.04), 0.4),
    "30000 points, space": Study(3, Cloud(30_000, 0.04), 0.3),
    "partial view, plane": Study(2, Cloud(100, 0.01, 0.7)),
    "partial view, space": Study(3, Cloud(300, 0.01, 0.7), 0.5),
    "unequal errors, plane": Study(2, UnequalCloud(100)),
    "unequal errors, space": Study(3, UnequalCloud(300), 0.5),
    "mask, plane": Study(2, Mask(20)),
    "mask, space": Study(3, Mask(12, 2), 0.3),
}


class Trial(NamedTuple):
    """For the volume, the least and the greatest width: the relative error, the relative standard
    error, and whether the size was called open."""

    errors: list[float]
    stated: list[float]
    open: list[bool]
    seconds: float


def trial(name: str, measurement: Measurement, seed: int) -> Trial:
    torch.set_num_threads(1)
    body = SPECIMENS[name]
    keys, start = measurement(body, np.random.default_rng([seed, 7])), time.process_time()
    metrics, truth = cn.solve(cn.Fit(**keys)).metrics, body.truth.items()
    return Trial(
        [metrics[key] / value - 1 for key, value in truth],
        [metrics[f"{key}_uncertainty"] / value for key, value in truth],
        [f"{key}_range" in metrics for key, _ in truth],
        time.process_time() - start,
    )


def row(name: str, trials: Sequence[Trial]) -> Row:
    """The last column but one is 1 for errors that are just right and normally distributed."""
    errors, stated, open_, seconds = map(np.array, zip(*trials, strict=True))
    covered = np.mean(np.abs(errors) < 2 * stated, 0)
    padding = 0.6745 * np.median(stated / np.abs(errors), 0)
    return {
        "data": name,
        "samples": str(len(trials)),
        **{
            key: f"{share:.0%}"
            for key, share in zip(("volume", "least", "greatest"), covered, strict=True)
        },
        "open": f"{open_[:, 0].mean():.0%}",
        "volume's error": f"{np.sqrt(np.mean(errors[:, 0] ** 2)):.2%}",
        "stated/actual": ", ".join(f"{ratio:.1f}" for ratio in padding),
        "seconds": f"{seconds.mean():.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser("make coverage", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the studies with one of these words")
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0, help="that of the first sample")
    parser.add_argument("--points", type=int, help="run clouds of so many points instead")
    parser.add_argument("--noise", type=float, default=0.02, help="theirs, over the radius")
    parser.add_argument("--jobs", type=int, default=2)
    given, studies = parser.parse_args(), STUDIES
    if given.points:
        cloud = Cloud(given.points, given.noise)
        studies = {"plane": Study(2, cloud), "space": Study(3, cloud)}
    chosen = [n for n in studies if not given.words or any(word in n for word in given.words)]
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:

        def measured(name: str) -> Row:
            dim, measurement, share = studies[name]
            bodies = [key for key, body in SPECIMENS.items() if body.dim == dim]
            jobs = [
                pool.submit(trial, bodies[n % len(bodies)], measurement, given.seed + n)
                for n in range(max(round(share * given.samples), 1))
            ]
            return row(name, [job.result() for job in jobs])

        for line in table(map(measured, chosen)):
            print(line, flush=True)


if __name__ == "__main__":
    main()
