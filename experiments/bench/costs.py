"""What the parts cost: the kernel, growth with size, symmetry, the solvers, and waits."""

import importlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import convexnet as cn
from convexnet.networks.moments import blocks
from convexnet.optimizers.driver import minimize
from convexnet.problems.solving import prepare
from convexnet.quadrature.sphere import Gauss, spread
from convexnet.search.setup import Parametrization
from convexnet.search.stage import Level
from experiments.bench.meter import Row, alone, fastest


def _jet_seconds(dim: int, units: int, nodes: int, sharpness: float = 30.0) -> float:
    network = cn.SublinearNet(dim, units, sharpness=sharpness)
    u = torch.tensor(spread(dim, nodes))
    upstream = [torch.ones_like(part) for part in network.jet(u) if part is not None]
    return fastest(
        lambda: torch.autograd.backward([p for p in network.jet(u) if p is not None], upstream)
    )


def _bare_seconds(dim: int, units: int, nodes: int) -> float:
    """One exponential for each node and unit, two products forward and three back; in blocks or
    at once, whichever is faster."""
    sizes = (nodes, dim), (units, dim), (units, 1 + dim + dim**2), (nodes, 1 + dim + dim**2)
    u, weight, monomials, upstream = (torch.rand(size, dtype=torch.float64) for size in sizes)

    def work(parts: list[slice]) -> None:
        for part in parts:
            terms = (u[part] @ weight.mT).exp_()
            torch.mm(terms, monomials)
            torch.mm(upstream[part].mT, terms)
            torch.mm(u[part].mT, upstream[part] @ monomials.mT)

    blocked = list(blocks(nodes, units, u))
    return min(fastest(lambda: work(blocked)), fastest(lambda: work([slice(None)])))


def kernel() -> Iterator[Row]:
    for dim, units, nodes, sharpness in (
        (3, 500, 4000, 30.0),
        (3, 500, 4000, 3000.0),
        (3, 2000, 20_000, 30.0),
        (2, 500, 4000, 30.0),
        (4, 500, 4000, 30.0),
        (3, 100, 1000, 30.0),
    ):
        # In turns, so that both meet the machine at its fastest.
        ours, bare = np.min(
            [
                (_jet_seconds(dim, units, nodes, sharpness), _bare_seconds(dim, units, nodes))
                for _ in range(2)
            ],
            axis=0,
        ).tolist()
        sizes = {"d": dim, "units": units, "nodes": nodes, "sharpness": sharpness}
        yield sizes | {"ms": 1e3 * ours, "bare ms": 1e3 * bare, "ratio": ours / bare}


def growth() -> Iterator[Row]:
    cases = [(3, 500, 4000), (3, 5000, 4000), (3, 500, 40_000), (3, 5000, 40_000)]
    for dim, units, nodes in cases + [(dim, 500, 4000) for dim in (2, 4, 6, 8)]:
        seconds, memory = alone(_jet_seconds, dim, units, nodes)
        yield {"d": dim, "units": units, "nodes": nodes, "ms": 1e3 * seconds, "MB": memory}


def _fit(samples: int) -> tuple[float, float]:
    """Points on a 3:2:1 ellipsoid with noise 0.01; return the seconds, and the RMS of p − 1."""
    random = np.random.default_rng(0)
    u = random.standard_normal((samples + 20_000, 3))
    clean = u / np.linalg.norm(u, axis=1, keepdims=True) * [3, 2, 1]
    points, start = (
        clean[:samples] + 0.01 * random.standard_normal((samples, 3)),
        time.perf_counter(),
    )
    body = cn.solve(cn.Fit(data=points)).body
    seconds = time.perf_counter() - start
    return seconds, float(
        (body.gauge(body.center.new_tensor(clean[samples:])) - 1).square().mean().sqrt()
    )


def points() -> Iterator[Row]:
    for samples in (1000, 10_000, 100_000, 1_000_000):
        (seconds, value), memory = alone(_fit, samples)
        yield {"points": samples, "s": seconds, "Acc": value, "MB": memory}


def symmetry() -> Iterator[Row]:
    """Value and gradient of the isoperimetric deficit, with 20 rows of weights for each element."""
    for dim, name in ((2, "none"), (2, "dihedral12"), (3, "none"), (3, "full_octahedral")):
        size, row = len(cn.symmetry_group(name, dim)), {"d": dim, "symmetry": name}
        for way, units in (("average", 20), ("orbit", 20 * size)):
            problem, choice = cn.Isoperimetric(dim), Parametrization("gauge", units, way)
            search = prepare(
                problem, symmetry=name, parametrization=choice, quadrature=Gauss(20_000)
            )
            with torch.no_grad():
                stage = problem.method().stage(
                    problem.method().start(search.setup, 0), search.setup, Level()
                )
            seconds = fastest(lambda s=stage: s.objective.value_and_gradient(s.start))  # type: ignore[misc]
            row[f"{way} ms"] = 1e3 * seconds
        network = cn.SublinearNet(dim, 20, group=cn.symmetry_group(name, dim))
        body, rule = cn.GaugeBody(network), Gauss().rule(dim, 20_000, network.weight.detach())
        seconds = fastest(lambda b=body, r=rule: b.perimeter(r).backward())  # type: ignore[misc]
        yield row | {"elements": size, "average on all nodes ms": 1e3 * seconds}


def solvers() -> Iterator[Row]:
    """Relative error of the torsional rigidity, and the time of its value and gradient."""
    for dim, sharpness in ((2, 3.0), (2, 60.0), (3, 3.0)):
        network = cn.SublinearNet(dim, 5 * dim, sharpness=sharpness)
        body = cn.GaugeBody(network)
        with torch.no_grad():
            exact = cn.Spectral().discretize(body, 6.5 if dim == 2 else 3).poisson(body).integral
        for solver in (cn.Spectral(), cn.MFS(), cn.RBF(), cn.FEM(), cn.PINN()):
            row: Row = {"d": dim, "sharpness": sharpness, "solver": solver.name}
            for level in (0, 2 if dim == 2 else 1):
                pde = solver.discretize(body, level)
                error = abs(pde.poisson(body).integral.item() / exact.item() - 1)
                seconds = fastest(lambda p=pde, b=body: p.poisson(b).integral.backward(), 0.2)  # type: ignore[misc]
                row["finer" if level else "first level"] = f"{error:.0e} in {1e3 * seconds:.0f} ms"
            yield row


def _waits(name: str) -> float:
    problem: Any = _WAITING[name]() if name in _WAITING else cn.Custom(minimize=name)
    backend = importlib.import_module("tests.emulation.backend")
    with backend.watched(), torch.no_grad():
        setup = prepare(problem, device="mock:0").setup
        stage = problem.method().stage(problem.method().start(setup, 0), setup, Level())
        with backend.watched() as log:
            minimize(stage.objective, stage.start, cn.BFGS(), steps=8)
    return log.waits / stage.objective.evaluations


_WAITING = {
    "minkowski": cn.Minkowski,
    "isoperimetric": cn.Isoperimetric,
    "torsion_gradient": cn.TorsionGradient,
    "poisson": cn.Poisson,
    "eigenvalue": cn.Eigenvalue,
}


def waits() -> Iterator[Row]:
    """How often an evaluation in training makes the host wait for the tests' emulated device."""
    for name in (*_WAITING, "cheeger * inradius * torsion_max", "dirichlet(2) * min_width^2"):
        yield {"problem": name, "waits": alone(_waits, name)[0]}
