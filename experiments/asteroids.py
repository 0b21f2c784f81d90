"""`make asteroids ARGS=FILE`: how often the errors of `problem=lightcurves` cover the truth.

Bodies with a known spin are observed at the dates and from the directions of a real file. They are
polytopes, and their brightness is computed here facet by facet, apart from the package's own.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import convexnet as cn
from convexnet.io.lightcurves import LightCurves, read_light_curves
from convexnet.problems.lightcurves.photometry import pole_of
from experiments.bench.meter import Row, table

_CORRELATION = 0.85
"""Of the slow part of the noise, from one point of a curve to the next."""


class Asteroid(NamedTuple):
    """It has the longitude 0 of its own frame at the Julian date `epoch`."""

    vertices: np.ndarray
    longitude: float
    latitude: float
    period: float
    epoch: float = 2450000.0

    @classmethod
    def random(cls, seed: int, period: float) -> "Asteroid":
        """A lumpy body that spins about its shortest axis."""
        random = np.random.default_rng([seed, 1])
        points = random.standard_normal((60, 3))
        points *= random.uniform(0.85, 1, (60, 1)) / np.linalg.norm(points, axis=1, keepdims=True)
        middle = random.uniform(1.05, 1.5)
        points *= [middle * random.uniform(1.1, 1.6), middle, 1]
        faces = cn.hull_of(points).faces
        assert faces is not None
        axes = np.linalg.eigh(faces.covariance().detach().numpy())[1][:, ::-1]
        latitude = np.degrees(np.arcsin(random.uniform(-0.95, 0.95)))
        return cls(points @ axes, random.uniform(0, 360), float(latitude), period)

    def axis_ratios(self) -> np.ndarray:
        faces = cn.hull_of(self.vertices).faces
        assert faces is not None
        axes = np.sqrt(np.linalg.eigvalsh(faces.covariance().detach().numpy()))[::-1]
        return axes[0] / axes[1:]

    def brightness(self, curves: LightCurves, phase: tuple[float, ...] = (0, 0.1, 0)) -> np.ndarray:
        hull = ConvexHull(self.vertices)
        a, b, c = self.vertices[hull.simplices].swapaxes(0, 1)
        areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
        turns = 360 * 24 * (curves.dates - self.epoch) / self.period
        angles = np.broadcast_arrays(self.longitude, 90 - self.latitude, turns % 360)
        inverse = Rotation.from_euler("ZYZ", np.column_stack(angles), degrees=True).inv()
        seen, lit = (
            (inverse.apply(x) @ hull.equations[:, :3].T).clip(0) for x in (curves.earth, curves.sun)
        )
        alpha = np.arccos((curves.sun * curves.earth).sum(1))
        factor = 1 + phase[0] * np.exp(-alpha / phase[1]) + phase[2] * alpha
        return factor * (seen * lit * (1 / (seen + lit + 1e-300) + 0.1) @ areas)


def noisy(brightness: np.ndarray, size: float, seed: int) -> np.ndarray:
    """Add white noise of this relative size, and as much that is correlated along the rows."""
    white, slow = np.random.default_rng([seed, 2]).standard_normal((2, len(brightness)))
    slow = lfilter([(1 - _CORRELATION**2) ** 0.5], [1, -_CORRELATION], slow)
    return brightness * (1 + size * (white + slow))


def write_curves(path: Path, curves: LightCurves, brightness: np.ndarray) -> None:
    rows, lines = np.column_stack([curves.dates, brightness, curves.sun, curves.earth]), []
    for number, calibrated in enumerate(curves.calibrated):
        own = rows[curves.curve == number]
        lines += [
            f"{len(own)} {int(calibrated)}",
            *(" ".join(map(repr, row)) for row in own.tolist()),
        ]
    path.write_text("\n".join([str(len(curves.calibrated)), *lines, ""]))


def trial(curves: LightCurves, period: float, seed: int, noise: float = 0.01) -> Row:
    """Return the errors of one fit in its own standard errors, and whether it found the pole. The
    true period is drawn near `period`, and the fit is told four digits of it."""
    period *= np.random.default_rng([seed, 3]).uniform(0.7, 1.6)
    truth = Asteroid.random(seed, period)
    with tempfile.TemporaryDirectory() as folder:
        write_curves(
            path := Path(folder, "curves.txt"), curves, noisy(truth.brightness(curves), noise, seed)
        )
        solution = cn.solve(cn.Lightcurves(data=path, period=float(f"{period:.4g}")))
    metrics = solution.metrics
    pole = pole_of(truth.longitude, truth.latitude)
    poles = [pole_of(each["pole_longitude"], each["pole_latitude"]) for each in metrics["poles"]]
    nearest = int(np.argmax(np.array(poles) @ pole))
    found = metrics["poles"][nearest]
    errors = {
        "pole_longitude": (found["pole_longitude"] - truth.longitude + 180) % 360 - 180,
        "pole_latitude": found["pole_latitude"] - truth.latitude,
        "period": found["period"] - period,
    }
    row: Row = {"seed": seed, "true pole is": "rejected" if found["told_apart"] else nearest + 1}
    row |= {"status": solution.status, "seconds": solution.seconds}
    row |= {name: x / metrics.get(f"{name}_uncertainty", np.nan) for name, x in errors.items()}
    ratios = metrics["axis_ratios"] - truth.axis_ratios()
    ratios /= metrics.get("axis_ratios_uncertainty", np.nan)
    return row | {"a/b": float(ratios[0]), "a/c": float(ratios[1])}


def main() -> None:
    parser = argparse.ArgumentParser("make asteroids", description=__doc__)
    parser.add_argument("file", help="light curves, of which the geometry is used")
    parser.add_argument("--period", type=float, default=6.0)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 20), metavar=("FIRST", "END"))
    given, rows = parser.parse_args(), []
    curves = read_light_curves(given.file)

    def trials() -> Iterator[Row]:
        for seed in range(*given.seeds):
            rows.append(trial(curves, given.period, seed))
            yield rows[-1]

    for line in table(trials()):
        print(line, flush=True)
    for name in list(rows[0])[4:]:
        print(f"{name}: {sum(abs(row[name]) <= 2 for row in rows)} of {len(rows)} within 2 errors")


if __name__ == "__main__":
    main()
