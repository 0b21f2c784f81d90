"""`make sets`: how small, how well calibrated and how fast the sets from samples are."""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import convexnet as cn
from convexnet.quadrature.rule import ball_volume
from convexnet.runner.device import Device
from experiments.bench.meter import Row, alone, table

_COVERAGE, _ROWS, _UNSEEN = 0.9, 10_000, 100_000

Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
"""Returns the rows to learn from, and unseen ones."""


def _drawn(law: str, dim: int) -> Draw:
    return lambda random: (
        getattr(random, law)(size=(_ROWS, dim)),
        getattr(random, law)(size=(_UNSEEN, dim)),
    )


def _halves(path: Path) -> Draw:
    rows = np.loadtxt(path, delimiter=",", skiprows=1)
    return lambda random: tuple(np.array_split(random.permutation(rows), 2))  # type: ignore[return-value]


def on_unseen(solution: cn.Solution, seen: np.ndarray, unseen: np.ndarray) -> tuple[float, float]:
    """Return the volumes of the set and of the covariance ellipsoid of all seen rows, each dilated
    to hold the share of the unseen ones."""
    dim, root = seen.shape[1], np.linalg.cholesky(np.cov(seen.T))
    radii = np.linalg.norm((unseen - seen.mean(0)) @ np.linalg.inv(root).T, axis=1)
    own, usual = (np.quantile(x, _COVERAGE) for x in (solution.body.gauge(unseen).numpy(), radii))
    return solution.value * own**dim, ball_volume(dim) * usual**dim * np.linalg.det(root)


def volumes(seeds: int, path: Path | None) -> Iterator[Row]:
    """The optimum for exponential points is the simplex below a quantile of their sum."""
    cases: dict[str, Draw] = {path.name: _halves(path)} if path else {}
    cases |= {f"exponential, {d}D": _drawn("exponential", d) for d in (3, 8)}
    cases |= {f"Gaussian, {d}D": _drawn("normal", d) for d in (2, 6, 12, 24)}
    for name, draw in cases.items():
        found = []
        for seed in range(seeds):
            seen, unseen = draw(np.random.default_rng([seed, 37]))
            solution, dim = cn.solve(cn.Enclosure(seen), seed=seed), seen.shape[1]
            own, usual = on_unseen(solution, seen, unseen)
            simplex = stats.gamma(dim).ppf(_COVERAGE) ** dim / math.factorial(dim)
            covered = float(solution.body.contains(unseen).double().mean())
            found.append([own / usual, own / simplex, covered, solution.seconds])
        mean, worst = np.mean(found, 0).tolist(), np.max(found, 0).tolist()
        optimal = f"{mean[1]:.3g}, {worst[1]:.3g}" if name.startswith("exponential") else ""
        row: Row = {
            "data": name,
            "over the ellipsoid: mean, worst": f"{mean[0]:.3g}, {worst[0]:.3g}",
        }
        yield row | {"over the optimum": optimal, "coverage": mean[2], "seconds": mean[3]}


def coverage(trials: int = 200) -> Iterator[Row]:
    """Of 64 rows, 19 calibrate the set, which makes the guaranteed coverage exactly 90 %."""
    shares = []
    for seed in range(trials):
        random = np.random.default_rng([seed, 38])
        rows = random.exponential(size=(64 + 5000, 2)) @ random.standard_normal((2, 2))
        solution = cn.solve(cn.Enclosure(rows[:64]), seed=seed)
        low, high = solution.metrics["coverage_range"]
        share = float(solution.body.contains(rows[64:]).double().mean())
        shares.append([share, low <= share <= high])
    mean, error = np.mean(shares, 0), np.std(shares, 0) / trials**0.5
    yield {
        "trials": trials,
        "mean coverage": f"{mean[0]:.4f} ± {error[0]:.4f}",
        "in the stated range": mean[1],
    }


def known_body(name: str, dim: int, seed: int) -> tuple[cn.Body, float]:
    """Return a sheared cube, simplex or ellipsoid whose form is hidden in its network, and its
    volume."""
    random = np.random.default_rng([seed, dim])
    shear = np.eye(dim) + 0.5 * random.standard_normal((dim, dim)) / dim**0.5
    factor = 1 / abs(np.linalg.det(shear))
    if name == "ellipsoid":
        matrix = torch.tensor(shear)
        return cn.GaugeBody(lambda x: (x @ matrix.mT).norm(dim=1), dim=dim), factor * ball_volume(
            dim
        )
    rows, volume = np.vstack([np.eye(dim), -np.eye(dim)]), 2.0**dim
    if name == "simplex":
        rows, volume = (
            np.vstack([-np.eye(dim), np.ones(dim)]),
            (dim + 1) ** dim / math.factorial(dim),
        )
    network = cn.SublinearNet.from_weights(torch.tensor(rows @ shear) * 1e9, 1e-9)
    return cn.GaugeBody(network), factor * volume


def bars(seeds: int) -> Iterator[Row]:
    """The polytopes are smooth networks of the sharpness 1e9, so that no hull gives them away."""
    from convexnet.functionals.volumes import sampled_volume

    for name in ("cube", "simplex", "ellipsoid"):
        for dim in (4, 12, 24):
            found, start = [], time.perf_counter()
            for seed in range(seeds):
                body, exact = known_body(name, dim, seed)
                value, error = sampled_volume(body, 0.01, seed=seed)
                found.append([error / exact, abs(value - exact) / error])
            row: Row = {"body": name, "d": dim, "error bar, relative": float(np.mean(found, 0)[0])}
            row["worst error, in bars"] = float(np.max(found, 0)[1])
            yield row | {"seconds": (time.perf_counter() - start) / seeds}


def labelled(facets: int, dim: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return uniform points of a cube, and which lie in a random polytope that holds about half."""
    random = np.random.default_rng([seed, 39])
    points, normals = random.uniform(-1, 1, (count, dim)), random.standard_normal((facets, dim))
    normals *= random.uniform(0.7, 1, (facets, 1)) / np.linalg.norm(normals, axis=1, keepdims=True)
    gauges = (points @ normals.T).max(1)
    return points, gauges <= np.median(gauges)


def errors(seeds: int) -> Iterator[Row]:
    for facets in (8, 12, 20, 40):
        found = []
        for seed in range(seeds):
            points, inside = labelled(facets, 5, 4000 + _UNSEEN, seed)
            solution = cn.solve(cn.Membership(points[:4000], inside[:4000]), seed=seed)
            wrong = solution.body.contains(points[4000:]).numpy() != inside[4000:]
            found.append([100 * wrong.mean(), 100 * solution.value, solution.seconds])
        mean, worst = np.mean(found, 0).tolist(), np.max(found, 0).tolist()
        row: Row = {"facets": facets, "% wrong on unseen points: mean": mean[0], "worst": worst[0]}
        yield row | {"as reported": mean[1], "seconds": mean[2]}


def _seconds(count: int) -> float:
    rows, start = np.random.default_rng(0).exponential(size=(count, 6)), time.perf_counter()
    cn.solve(cn.Enclosure(rows))
    return time.perf_counter() - start


def growth() -> Iterator[Row]:
    for count in (10_000, 1_000_000):
        seconds, peak = alone(_seconds, count)
        yield {"exponential rows in 6D": count, "seconds": seconds, "peak MB": peak}


def main() -> None:
    parser = argparse.ArgumentParser("make sets", description=__doc__)
    parser.add_argument("sections", nargs="*", help="volumes, coverage, bars, errors or growth")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--data", type=Path, help="a CSV file with a header, to add to the volumes")
    given = parser.parse_args()
    Device(threads=1).claim()
    sections = {
        "volumes": volumes(given.seeds, given.data),
        "coverage": coverage(),
        "bars": bars(given.seeds),
        "errors": errors(given.seeds),
        "growth": growth(),
    }
    for name in given.sections or sections:
        if name not in sections:
            parser.error(f"there is no section {name}; choose from {', '.join(sections)}")
        print(f"\n## {name}\n")
        for line in table(sections[name]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
