"""Bodies whose functionals are known, by formulas that share no code with the package."""

import itertools
import math

import numpy as np
import torch
from scipy import integrate, optimize, special
from scipy.spatial import ConvexHull

from convexnet import GaugeBody, SublinearNet

PI, ODD = np.pi, np.arange(1, 1201, 2)


def ball(dim):
    return PI ** (dim / 2) / math.gamma(dim / 2 + 1)


def turn(dim, seed):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]


def polytope(kind, vertices, seed):
    """About its vertices' mean, turned and moved. The network holds the whole shape."""
    points = (vertices - np.mean(vertices, 0)) @ turn(len(vertices[0]), seed)
    planes = np.unique(ConvexHull(points).equations, axis=0)
    units = planes[:, :-1] / -planes[:, -1:] if kind is GaugeBody else points
    scale = 2.0**42 / np.linalg.norm(units, axis=1).max()
    network = SublinearNet.from_weights(torch.tensor(units) * scale, 1 / scale)
    return kind(network, torch.tensor(turn(len(points[0]), seed)[0] * 3))


def spectra(dirichlet, neumann):
    found = {f"dirichlet({k})": np.sort(np.ravel(dirichlet))[k - 1] for k in (1, 3)}
    return found | {f"neumann({k})": np.sort(np.ravel(neumann))[k] for k in (1, 2)}


def _interval(side, start):
    return (PI * np.arange(start, 6) / side) ** 2


def _extruded(levels, means, peaks, height):
    """Return ∫u and u in the middle of a prism, from the eigenvalues of its base, the squared
    integrals of the eigenfunctions, and their integrals times their values in the middle."""
    half = np.sqrt(levels) * height / 2
    torsion = np.sum(means / levels * height * np.tanh(half) / half)
    return torsion, np.sum(peaks / levels * 2 * np.exp(-half) / (1 + np.exp(-2 * half)))


def _box_torsion(sides):
    """That of a long prism on the other sides, less what its two ends take."""
    *base, height = sides
    if not base:
        return {"torsion": height**3 / 12, "torsion_max": height**2 / 8, "slope": height / 2}
    lower, grids = _box_torsion(base), np.meshgrid(*[ODD] * len(base), indexing="ij")
    levels = sum((PI * n / a) ** 2 for n, a in zip(grids, base, strict=True))
    means = math.prod(8 * a / (PI * n) ** 2 for n, a in zip(grids, base, strict=True))
    peaks = math.prod(4 * (-1.0) ** (n // 2) / (PI * n) for n in grids)
    torsion, peak = _extruded(levels, means, peaks, height)
    slope = _extruded(
        levels, means, peaks * (-1.0) ** (grids[0] // 2) * PI * grids[0] / base[0], height
    )
    return {
        "torsion": lower["torsion"] * height - torsion,
        "torsion_max": lower["torsion_max"] - peak,
        "slope": lower["slope"] - slope[1],
    }


def box(*sides):
    a, d, volume = np.array(sorted(sides), float), len(sides), math.prod(sides)
    ridges = sum(math.prod(rest) for rest in itertools.combinations(a, d - 2))
    known = {"volume": volume, "perimeter": 2 * np.sum(volume / a), "min_width": a[0]}
    known |= {"diameter": np.linalg.norm(a), "circumradius": np.linalg.norm(a) / 2}
    known |= {"inradius": a[0] / 2, "inertia": volume * a @ a / 12}
    known |= {"mean_width": 2 * ball(d - 1) / (d * ball(d)) * a.sum()}
    known |= {"mean_curvature_integral": 2 * PI * ridges / (d - 1)}
    known |= {"polar_volume": 4**d / math.factorial(d) / volume}
    if d == 2:
        known["cheeger"] = (4 - PI) / (a.sum() - np.sqrt((a[1] - a[0]) ** 2 + PI * volume))
    if d < 4:
        known |= _box_torsion(list(a))
        known["torsion_gradient"] = known.pop("slope")
        known |= spectra(*(sum(np.ix_(*(_interval(x, i) for x in a))) for i in (1, 0)))
    return np.array(list(itertools.product(*((0, x) for x in sides))), float), known


def _equilateral(start):
    m, n = np.meshgrid(*[np.arange(start, 6)] * 2)
    return (16 * PI**2 / 9 * (m * m + m * n + n * n)).ravel()


def triangle(*corners):
    points = np.array(corners, float)
    sides = np.sort(np.linalg.norm(points - np.roll(points, 1, 0), axis=1))
    area, length = abs(np.linalg.det(points[1:] - points[0])) / 2, sides.sum()
    obtuse = sides[2] ** 2 > sides[:2] @ sides[:2]
    known = {"volume": area, "perimeter": length, "diameter": sides[2], "mean_width": length / PI}
    known |= {"min_width": 2 * area / sides[2], "inradius": 2 * area / length}
    known |= {"circumradius": sides[2] / 2 if obtuse else sides.prod() / (4 * area)}
    known |= {"inertia": area * sides @ sides / 36, "polar_volume": 27 / 4 / area}
    return points, known | {"cheeger": (length + np.sqrt(4 * PI * area)) / (2 * area)}


def equilateral():
    points, known = triangle([0, 0], [1, 0], [0.5, 0.75**0.5])
    known |= {"torsion": 3**0.5 / 320, "torsion_max": 1 / 36, "torsion_gradient": 3**0.5 / 8}
    return points, known | spectra(_equilateral(1), _equilateral(0))


def half_square():
    points, known = triangle([0, 0], [1, 0], [0, 1])
    levels = [
        [PI**2 * (m * m + n * n) for m in range(6) for n in range(i, m + 1 - i)] for i in (1, 0)
    ]
    return points, known | spectra(*levels)


def prism(height):
    base, plane = equilateral()
    area, radius = plane["volume"], np.hypot(3**-0.5, height / 2)
    known = {"volume": area * height, "perimeter": 2 * area + 3 * height}
    known |= {"diameter": np.hypot(1, height), "circumradius": radius}
    known |= {"inradius": min(plane["inradius"], height / 2), "min_width": min(0.75**0.5, height)}
    known |= {"inertia": plane["inertia"] * height + area * height**3 / 12}
    known |= {"mean_width": 0.75 + height / 2, "polar_volume": 27 / 4 / area * 4 / (3 * height)}
    # Only the eigenfunctions of equal indices have a mean.
    n = np.arange(1, 100_000)
    ends = _extruded(16 * PI**2 / 3 * n**2, 6 * area / (PI * n) ** 2, 0, height)[0]
    known["torsion"] = plane["torsion"] * height - ends
    known |= spectra(*(np.add.outer(_equilateral(i), _interval(height, i)) for i in (1, 0)))
    return np.array([[*point, z] for point in base for z in (0, height)]), known


def simplex(d):
    """The regular one with edges √2."""
    points = np.eye(d + 1) @ np.linalg.svd(np.ones((1, d + 1)))[2][1:].T
    volume, inradius = (d + 1) ** 0.5 / math.factorial(d), (d * (d + 1)) ** -0.5
    known = {"volume": volume, "perimeter": d * volume / inradius, "diameter": 2**0.5}
    known |= {"inradius": inradius, "circumradius": d * inradius}
    known["min_width"] = (1 / ((d + 1) // 2) + 1 / ((d + 2) // 2)) ** 0.5
    known["inertia"] = volume * (d * inradius) ** 2 / (d + 2)
    known["polar_volume"] = (d + 1) ** (d + 1) / math.factorial(d) ** 2 / volume
    ridges = math.comb(d + 1, 2) * (d - 1) ** 0.5 / math.factorial(d - 2)
    known["mean_curvature_integral"] = ridges * np.arccos(-1 / d) / (d - 1)
    # Its support function at a normal vector is the largest of d + 1 normal numbers.
    tails = integrate.quad(
        lambda x: 1 - special.ndtr(x) ** (d + 1) - special.ndtr(-x) ** (d + 1), 0, 12, epsabs=1e-14
    )
    known["mean_width"] = 2**0.5 * tails[0] * math.gamma(d / 2) / math.gamma((d + 1) / 2)
    return points, known


def _mean_norm(axes):
    """The mean of |axes · u| over the sphere, through the Laplace transform of its square."""

    def integrand(s):
        return -np.expm1(-0.5 * np.log1p(2 * np.exp(2 * s) * axes**2).sum()) * np.exp(-s)

    gaussian = integrate.quad(integrand, -45, 45, epsabs=0, epsrel=1e-13, limit=500)[0] / PI**0.5
    return gaussian * math.gamma(len(axes) / 2) / (2**0.5 * math.gamma((len(axes) + 1) / 2))


def ellipsoid(*axes):
    a, d = np.array(axes, float), len(axes)
    volume, peak = ball(d) * a.prod(), 0.5 / np.sum(a**-2)
    known = {"volume": volume, "perimeter": d * volume * _mean_norm(1 / a)}
    known |= {"diameter": 2 * a.max(), "min_width": 2 * a.min(), "mean_width": 2 * _mean_norm(a)}
    known |= {"inradius": a.min(), "circumradius": a.max(), "inertia": volume * a @ a / (d + 2)}
    known["polar_volume"] = ball(d) ** 2 / volume
    if d < 5:
        known |= {"torsion": 2 * peak * volume / (d + 2), "torsion_max": peak}
        known["torsion_gradient"] = 2 * peak / a.min()
    if d < 4:
        known["mean_curvature_integral"] = 2 * PI * known["mean_width"] ** (d - 2)
    if d == 2:
        speed = lambda t: np.hypot(a[0] * np.sin(t), a[1] * np.cos(t))  # noqa: E731
        bending = integrate.quad(lambda t: speed(t) ** -5, 0, PI / 2, epsabs=0, epsrel=1e-13)[0]
        known["willmore"] = 4 * a.prod() ** 2 * bending
    if np.ptp(a) == 0 and d < 4:
        order = d / 2 - 1
        zeros = [
            optimize.brentq(lambda x, n=n: special.jv(order + n, x), 2 + n, 4 + n, xtol=1e-15)
            for n in (0, 1)
        ]
        first = optimize.brentq(
            lambda x: x * special.jvp(order + 1, x) - order * special.jv(order + 1, x),
            1,
            3,
            xtol=1e-15,
        )
        known |= spectra(
            (np.array(zeros)[[0, 1, 1]] / a[0]) ** 2, (np.array([0, first, first]) / a[0]) ** 2
        )
        known["willmore"] = known["perimeter"] / a[0] ** 2
        known |= {"cheeger": 2 / a[0]} if d == 2 else {}
    return a, known


def ellipsoid_body(kind, axes, seed):
    network = SublinearNet.from_weights(torch.zeros(3, len(axes)).double(), 1 / np.log(3))
    frame = turn(len(axes), seed)
    return kind(network, torch.tensor(3 * frame[0]), torch.tensor(frame * axes))
