"""Independent answers: plain NumPy and closed forms that share no code with the package."""

import importlib
import os
import time

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull
from scipy.special import logsumexp, softmax

from convexnet import GaugeBody, SublinearNet, SupportBody
from convexnet.io.lightcurves import LightCurves

KINDS = [GaugeBody, SupportBody]


class Euclidean(torch.nn.Module):
    """|A x|: the gauge and the support function of ellipsoids."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.as_tensor(matrix, dtype=torch.float64))

    def forward(self, x):
        return (x @ self.matrix.mT).norm(dim=-1)


def ellipsoid(kind, axes, center=None):
    """All-zero weights make the network |x|, so that the transform alone gives the shape."""
    axes = torch.tensor(axes, dtype=torch.float64)
    network = SublinearNet.from_weights(axes.new_zeros(3, len(axes)), 1 / np.log(3))
    return kind(network, None if center is None else axes.new_tensor(center), axes.diag())


def lumpy(kind, dim, seed=0, sharpness=2.0):
    """A smooth body without any symmetry, sheared and off the origin."""
    random = np.random.default_rng(seed)
    transform = torch.tensor(np.eye(dim) + 0.12 * random.standard_normal((dim, dim)))
    center = torch.tensor(0.1 * random.standard_normal(dim))
    return kind(SublinearNet(dim, 4 * dim, sharpness=sharpness, seed=seed), center, transform)


def box(kind, sides, sharpness=2.0**42):
    dim = len(sides)
    corners = np.array(np.meshgrid(*[[-1.0, 1.0]] * dim)).reshape(dim, -1).T
    units = np.vstack([np.eye(dim), -np.eye(dim)]) if kind is GaugeBody else corners
    network = SublinearNet.from_weights(torch.tensor(units) * sharpness, 1 / sharpness)
    return kind(network, transform=torch.tensor(sides, dtype=torch.float64).diag() / 2)


def directions(count, dim, seed=0):
    x = np.random.default_rng(seed).standard_normal((count, dim))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def circle(count):
    angle = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angle), np.sin(angle)])


class Saved:
    """A shape.npz, read by its documented formula."""

    def __init__(self, path):
        with np.load(path) as file:
            self.__dict__.update(file)

    def p(self, x):
        length = np.linalg.norm(x, axis=1)
        values = [logsumexp(x / length[:, None] @ g.T @ self.weight.T, axis=1) for g in self.group]
        return self.beta * length * np.mean(values, axis=0)

    def gradient(self, u):
        total = 0
        for g in self.group:
            z = u @ g.T @ self.weight.T
            mean = softmax(z, axis=1) @ self.weight @ g
            total += mean + (logsumexp(z, axis=1) - (mean * u).sum(1))[:, None] * u
        return self.beta * total / len(self.group)

    def boundary(self, u):
        parts = np.array_split(u, 1 + len(u) * len(self.weight) // 10**6)
        points = [
            x / self.p(x)[:, None] if self.kind == "gauge" else self.gradient(x) for x in parts
        ]
        return self.center + np.vstack(points) @ self.transform.T

    def hull(self, count=20_000):
        dim = len(self.center)
        return ConvexHull(self.boundary(circle(count) if dim == 2 else directions(count, dim)))

    def gauss_curvature(self, normals, step=1e-5):
        """Of a support body, by differences of the boundary point as a function of the normal."""

        def point(n):
            u = n @ self.transform
            return self.gradient(u / np.linalg.norm(u, axis=1, keepdims=True)) @ self.transform.T

        shifts = step * np.eye(normals.shape[1])
        hessian = np.stack([point(normals + h) - point(normals - h) for h in shifts], 1) / (
            2 * step
        )
        return 1 / np.linalg.det(hessian + normals[:, :, None] * normals[:, None, :])


def wait_for(condition, child):
    for _ in range(6000):
        if condition():
            return
        assert child.poll() is None, child.communicate()[0]
        time.sleep(0.02)
    raise AssertionError("the run never got there")


def missing(what):
    """Skip for want of an extra, except in CI, which installs them all."""
    if os.environ.get("CONVEXNET_TEST_EXTRAS") == "required":
        pytest.fail(f"{what} is not installed")
    pytest.skip(f"{what} is not installed")


def need(module):
    """Import an extra."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError):
        missing(module)


class PlaneElements:
    """Quadratic elements on a fine polygon through a saved shape's boundary, by scikit-fem alone.

    The polygon lies inside the shape, with an error that falls like 1/sides².
    """

    def __init__(self, saved, sides=900):
        import skfem
        from scipy.spatial import Delaunay
        from skfem.models.poisson import laplace, mass

        dense = saved.hull(40_000)
        dense = dense.points[dense.vertices]
        edges = np.diff(dense, axis=0, append=dense[:1]) @ [1, 1j]
        turning = np.abs(np.angle(edges / np.roll(edges, 1)))
        length = np.cumsum(np.abs(edges) / np.abs(edges).sum() + 0.1 * turning / np.pi)
        outline = dense[np.unique(np.searchsorted(length, np.arange(sides) * length[-1] / sides))]
        middle, rings, radius, step = dense.mean(0), [], 1.0, 1
        while radius > 0.03:
            rings.append(middle + radius * (outline[::step] - middle))
            radius, step = radius - 4.5 * step / sides, min(step + 1, sides // 120)
        points = np.vstack([*rings, middle])
        triangles = Delaunay(points).simplices
        sizes = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]))
        mesh = skfem.MeshTri(points.T.copy(), triangles[sizes > 1e-13].T.copy())
        self.basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=6)
        self.stiffness, self.mass = laplace.assemble(self.basis), mass.assemble(self.basis)
        self.area = self.mass.sum()

    def integral(self, source):
        import skfem

        load = skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(self.basis)
        solution = skfem.solve(*skfem.condense(self.stiffness, load, D=self.basis.get_dofs()))
        return (self.mass @ solution).sum()

    def dirichlet(self, k):
        from scipy.sparse.linalg import eigsh

        free = self.basis.complement_dofs(self.basis.get_dofs())
        stiffness, mass = (matrix[free][:, free] for matrix in (self.stiffness, self.mass))
        return np.sort(eigsh(stiffness, k + 2, mass, 0.0, v0=np.cos(free))[0])[k - 1]


def geometry(apparitions=8, points=25, period=6.0, calibrated=False):
    """Dates and directions of light curves: one turn a night, at oppositions all around the sky."""
    random, rows = np.random.default_rng(0), []
    for number in range(apparitions):
        around, up, phase = 2.4 * number, random.uniform(-0.2, 0.2), random.uniform(0.1, 0.4)
        sun, earth = (
            [np.cos(a), np.sin(a), z] for a, z in ((around, up / 2), (around + phase, up))
        )
        start = 2450000 + 70 * number + random.uniform(0, 40)
        rows += [[start + turn * period / 24, *sun, *earth] for turn in np.arange(points) / points]
    dates, sun, earth = np.hsplit(np.array(rows), [1, 4])
    sun, earth = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (sun, earth))
    curve, flags = np.arange(len(rows)) // points, np.full(apparitions, calibrated)
    return LightCurves(dates[:, 0], np.ones(len(rows)), sun, earth, curve, flags, [])
