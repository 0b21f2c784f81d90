"""`python -m experiments.examples`: write the simulated measurements in `docs/examples/`."""

from pathlib import Path

import numpy as np
from PIL import Image

from convexnet.io.lightcurves import LightCurves
from experiments.asteroids import Asteroid, noisy
from experiments.pages import ROOT

_PERIOD = 6.1234
"""The simulated asteroid's period, in hours."""


def _write_table(path: Path, header: str, rows: np.ndarray, number_format: str) -> None:
    np.savetxt(path, rows, number_format, ",", header=header, comments="")


def _directions(count: int, random: np.random.Generator) -> np.ndarray:
    vectors = random.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def write_points(path: Path) -> None:
    """Write 400 points of (x/30)⁴ + (y/20)⁴ + (z/12)⁴ = 1, with noise of 0.2 in each coordinate."""
    random = np.random.default_rng(0)
    rays = _directions(400, random)
    points = rays / np.linalg.norm(rays, 4, axis=1, keepdims=True) * [30, 20, 12]
    _write_table(path, "x,y,z", points + random.normal(0, 0.2, points.shape), "%.2f")


def write_outline(path: Path) -> None:
    """Write the corners of a trapezium with the area 6."""
    _write_table(path, "x,y", np.array([[0, 0], [4, 0], [3, 2], [1, 2]]), "%g")


def write_mask(path: Path) -> None:
    """Write a tilted ellipse with semi-axes of 60 and 36 pixels, white on black."""
    y, x = np.mgrid[-60:60, -70:70]
    along, across = 0.8 * x + 0.6 * y, 0.8 * y - 0.6 * x
    Image.fromarray((along / 60) ** 2 + (across / 36) ** 2 < 1).save(path)


def write_facets(path: Path) -> None:
    """Write the 14 facets of a crystal: six of a cube with area 1, and eight of an octahedron."""
    cube = np.vstack([np.eye(3), -np.eye(3)]) + 0.0
    octahedron = (2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1) / np.sqrt(3)
    rows = np.column_stack([np.vstack([cube, octahedron]), [1] * 6 + [0.8] * 8])
    _write_table(path, "nx,ny,nz,area", rows, "%.12g")


def write_light_curves(path: Path, nights: int = 16, points: int = 30) -> None:
    """Write one rotation a night, seen from all around the ecliptic, with noise of about 1 %."""
    random = np.random.default_rng(0)
    night = np.repeat(np.arange(nights), points)
    starts = 2455000 + 45 * np.arange(nights) + random.uniform(0, 30, nights)
    dates = starts[night] + np.tile(np.arange(points) / points, nights) * _PERIOD / 24
    longitude = 2.4 * night
    phase, height = (random.uniform(*ends, nights)[night] for ends in ((0.1, 0.4), (-0.25, 0.25)))
    sun = np.column_stack([np.cos(longitude), np.sin(longitude), height / 2])
    earth = np.column_stack([np.cos(longitude + phase), np.sin(longitude + phase), height])
    sun, earth = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (sun, earth))
    curves = LightCurves(dates, np.ones(len(dates)), sun, earth, night, np.zeros(nights, bool), [])
    asteroid = Asteroid.random(0, _PERIOD)._replace(longitude=110.0, latitude=40.0)
    brightness = noisy(asteroid.brightness(curves), 0.007, 0)
    rows, lines = (
        np.column_stack([dates, brightness / brightness.mean(), sun, earth]),
        [f"{nights}"],
    )
    for own in rows.reshape(nights, points, -1):
        lines += [f"{points} 0", *(" ".join(f"{number:.6f}" for number in row) for row in own)]
    path.write_text("\n".join([*lines, ""]))


def main() -> None:
    folder = ROOT / "docs" / "examples"
    folder.mkdir(exist_ok=True)
    write_points(folder / "points.csv")
    write_outline(folder / "outline.csv")
    write_mask(folder / "grain.png")
    write_facets(folder / "facets.csv")
    write_light_curves(folder / "curves.txt")


if __name__ == "__main__":
    main()
