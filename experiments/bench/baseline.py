"""The paper's method, followed literally, at the sizes of its author's scripts.

Jacobians come from nested autodiff, integrals from a grid that fills the ball, gradients from
back-propagation through each solve, and steps from `torch.optim.LBFGS`.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet import FEM, Fit, GaugeBody, SublinearNet, symmetry_group
from convexnet.formulas import spatial
from convexnet.problems.minkowski.curvature import PAPER_CURVATURE
from convexnet.problems.poisson import pentagon
from convexnet.problems.solving import prepare
from convexnet.quadrature.rule import ball_volume
from convexnet.quadrature.sphere import Fibonacci
from experiments.bench import pullback
from experiments.bench.pullback import Map


class Baseline(NamedTuple):
    network: SublinearNet
    loss: Callable[[], Tensor]
    lr: float
    iterations: int = 20_000


class Snapshot(NamedTuple):
    seconds: float
    network: SublinearNet


def _network(dim: int, units: int, symmetry: str = "none") -> SublinearNet:
    network = SublinearNet(dim, units, group=symmetry_group(symmetry, dim))
    with torch.no_grad():
        network.weight.copy_(torch.tensor(np.random.default_rng(0).normal(0, 5, (units, dim))))
        network.log_beta -= network(_sphere(dim, 100)).mean().log()
    return network


def _sphere(dim: int, count: int) -> Tensor:
    return torch.tensor(Fibonacci().arrays(dim, count, 0, 1)[0])


def _disc(count: int) -> Tensor:
    side = 2 * round(math.sqrt(count / math.pi))
    points = torch.cartesian_prod(*[torch.linspace(-1, 1, side, dtype=torch.float64)] * 2)
    return points[points.norm(dim=1) <= 1]


def _elements(phi: Map, points: Tensor) -> Tensor:
    return torch.linalg.det(pullback.jacobian(phi, points)).abs() * ball_volume(2) / len(points)


def minkowski() -> Baseline:
    network, u = _network(3, 500), _sphere(3, 1000)
    phi, wanted = pullback.ball_map(network, "support"), spatial(PAPER_CURVATURE, "", 3)(u)

    def loss() -> Tensor:
        return (torch.linalg.det(pullback.weingarten(phi, u)) / wanted - 1).square().mean()

    return Baseline(network, loss, 0.02)


def mahler() -> Baseline:
    network, points = _network(2, 30, "cyclic3"), _disc(100_000)

    def loss() -> Tensor:
        volume, polar = (
            _elements(pullback.ball_map(network, kind), points).sum()
            for kind in ("support", "gauge")
        )
        return volume * polar + (volume - 1) ** 2 + 2e-6 * network.weight.square().sum()

    return Baseline(network, loss, 0.02)


def _thin_plates(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Return r² log r and the quadratic monomials (n, a), with their gradients (n, a, 2)."""
    gaps = points[:, None] - centres
    logarithm = (gaps.square().sum(2) + 1e-24).log()

    def monomials(x: Tensor) -> Tensor:
        return torch.cat([x[:1] * 0 + 1, x, x * x, x[:1] * x[1:]])

    values = [gaps.square().sum(2) * logarithm / 2, torch.vmap(monomials)(points)]
    gradients = [(logarithm + 1)[..., None] * gaps, pullback.jacobian(monomials, points)]
    return torch.cat(values, 1), torch.cat(gradients, 1)


def poisson() -> Baseline:
    """The basis is tabulated once, which spares it work that the author's code repeats."""
    network, points, centres = _network(2, 20), _disc(20_000), _disc(1000)
    phi, (values, gradients) = pullback.ball_map(network, "gauge"), _thin_plates(points, centres)
    rim = _thin_plates(_sphere(2, 200), centres)[0]

    def loss() -> Tensor:
        derivative = pullback.jacobian(phi, points)
        weights = torch.linalg.det(derivative).abs() * ball_volume(2) / len(points)
        inverse = torch.linalg.inv(derivative)
        fluxes = gradients @ (weights[:, None, None] * inverse @ inverse.mT)
        stiffness = torch.einsum("nad,nbd->ab", fluxes, gradients)
        stiffness = stiffness + 1e5 * 2 * math.pi / len(rim) * rim.mT @ rim
        load = (weights * pentagon(torch.vmap(phi)(points))) @ values
        return weights @ values @ torch.linalg.solve(stiffness, load)

    return Baseline(network, loss, 0.1)


def _torsion_function(phi: Map, tolerance: float, fewest: int) -> Callable[[Tensor], Tensor]:
    """Add sources and move them out until the boundary residual meets the tolerance."""
    best = None
    for offset in (0.5, 1.0):
        for count in (n for n in (100, 200, 400, 800, 1600) if n >= fewest):
            sources = torch.vmap(phi)((1 + offset) * _sphere(2, count))

            def kernel(x: Tensor, sources: Tensor = sources) -> Tensor:
                return -(x[:, None] - sources).norm(dim=2).log()

            x = torch.vmap(phi)(_sphere(2, 5 * count))
            # The author's SVD often has no finite gradient here; a regularised QR costs less.
            matrix = kernel(x)
            ridge = 1e-10 * matrix.detach().norm() * torch.eye(count, dtype=x.dtype)
            basis, upper = torch.linalg.qr(torch.cat([matrix, ridge]))
            load = basis[: len(x)].mT @ x[:, :1] ** 2 / 2
            charges = torch.linalg.solve_triangular(upper, load, upper=True)[:, 0]

            def u(x: Tensor, kernel: Map = kernel, charges: Tensor = charges) -> Tensor:
                return kernel(x) @ charges - x[:, 0] ** 2 / 2

            with torch.no_grad():
                x = torch.vmap(phi)(_sphere(2, 10 * count))
                error = float(u(x).abs().max() / (x[:, 0] ** 2 / 2).max())
            if error <= tolerance:
                return u
            best = (error, u) if best is None or error < best[0] else best
    assert best is not None
    return best[1]


def torsion_gradient() -> Baseline:
    network, points = _network(2, 200), _disc(100_000)
    phi = pullback.ball_map(network, "gauge")

    def loss() -> Tensor:
        u, volume = _torsion_function(phi, 1e-5, 200), _elements(phi, points).sum()
        slope = torch.func.grad(lambda x: u(x[None])[0])(phi(points.new_tensor([0, 1]))).norm()
        return (volume - 1) ** 2 - slope / volume.sqrt()

    return Baseline(network, loss, 0.05)


def saint_venant() -> Baseline:
    network, points, finer = _network(2, 30), _disc(10_000), _disc(20_000)
    phi = pullback.ball_map(network, "gauge")

    def loss() -> Tensor:
        rigidity = _torsion_function(phi, 1e-6, 100)(torch.vmap(phi)(points)) @ _elements(
            phi, points
        )
        volume = _elements(phi, finer).sum()
        return (volume - 1) ** 2 - rigidity / volume**2

    return Baseline(network, loss, 0.1, 2000)


def fit() -> Baseline:
    network, problem = _network(3, 100), Fit()
    points = torch.tensor(problem.observations(prepare(problem).setup).rows)
    return Baseline(network, lambda: (network(points) - 1).square().mean(), 0.1, 1000)


def eigenvalue() -> Baseline:
    """A new gmsh mesh for every evaluation, and Hadamard's formula."""
    network, points = _network(2, 50), _disc(20_000)
    phi, body = pullback.ball_map(network, "gauge"), GaugeBody(network)

    def loss() -> Tensor:
        value = FEM(mesh="gmsh").discretize(body, 3).spectrum(body, 2).values[1]
        return value * _elements(phi, points).sum()

    return Baseline(network, loss, 0.1)


def descend(baseline: Baseline, seconds: float) -> tuple[list[Snapshot], float, int]:
    """Return the networks that lowered the loss, the time taken and the number of evaluations."""
    network, start, lowest = baseline.network, time.monotonic(), math.inf
    optimizer = torch.optim.LBFGS(network.parameters(), baseline.lr, line_search_fn="strong_wolfe")
    snapshots: list[Snapshot] = []
    evaluations = 0

    def closure() -> Tensor:
        nonlocal lowest, evaluations
        if evaluations and time.monotonic() - start > seconds:
            raise TimeoutError
        optimizer.zero_grad()
        loss = baseline.loss()
        loss.backward()
        evaluations += 1
        if loss < lowest:
            lowest = loss.item()
            weight, beta = network.weight.detach().clone(), network.beta.detach()
            copy = SublinearNet.from_weights(weight, beta, network.group)
            snapshots.append(Snapshot(time.monotonic() - start, copy))
        return loss

    try:
        for _ in range(baseline.iterations // 20):
            before = len(snapshots)
            optimizer.step(closure)
            if len(snapshots) == before:
                break
    except (TimeoutError, ArithmeticError, torch.linalg.LinAlgError):
        pass
    return snapshots, time.monotonic() - start, evaluations
