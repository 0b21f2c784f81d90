"""The body as a layer: its projection beside CVXPY's, and the cost of its other methods."""

import functools
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch

import convexnet as cn
from experiments.bench.meter import Row, fastest

_FORMS = {"smooth": 5.0, "sharp": 50.0, "polytope": 2.0**42}
"""The sharpness of each form of body."""


def _body(kind: type, dim: int, units: int, sharpness: float) -> cn.Body:
    """Return a random sheared body, without a graph."""
    random = np.random.default_rng(0)
    weight = random.standard_normal((units, dim))
    weight -= weight.mean(0)
    weight *= sharpness / np.linalg.norm(weight, axis=1).max()
    shear = np.eye(dim) + 0.5 * random.standard_normal((dim, dim)) / dim**0.5
    network = cn.SublinearNet.from_weights(torch.tensor(weight), 1 / sharpness)
    return kind(network, transform=torch.tensor(shear))


def _around(body: cn.Body, count: int) -> torch.Tensor:
    """Return points at 0.8 to 3 times the body's radius."""
    random = np.random.default_rng(1)
    rays = torch.tensor(random.standard_normal((count, body.dim)))
    return rays / body.gauge(rays)[:, None] * torch.tensor(random.uniform(0.8, 3, (count, 1)))


def projection() -> Iterator[Row]:
    """CVXPY gets its problem compiled once, with the point as a parameter, and a tenth of them."""
    import cvxpy as cp

    for kind in (cn.GaugeBody, cn.SupportBody):
        for form, sharpness in _FORMS.items():
            body = _body(kind, 6, 96, sharpness)
            points, x, y = _around(body, 1000), cp.Variable(6), cp.Parameter(6, value=np.ones(6))
            problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), body.constraints(x))
            problem.solve(cp.CLARABEL)
            found, start = [], time.perf_counter()
            for y.value in points[:100].numpy():
                problem.solve(cp.CLARABEL)
                found.append(x.value)
            theirs = 10 * (time.perf_counter() - start)
            ours = fastest(functools.partial(body.project, points))
            gap = float((body.project(points[:100]) - torch.tensor(np.array(found))).abs().max())
            row = {"body": f"{form} {kind.kind}", "project, ms": 1e3 * ours, "CVXPY, s": theirs}
            yield row | {"ratio": theirs / ours, "largest difference": gap}


def layer() -> Iterator[Row]:
    """Time 400 points, and 4 d half-spaces, for bodies of 4 d units."""
    for dim in (6, 24, 100):
        for kind in (cn.GaugeBody, cn.SupportBody):
            for form in ("smooth", "polytope"):
                body = _body(kind, dim, 4 * dim, _FORMS[form])
                calls: dict[str, Callable[[], object]] = {
                    "project": functools.partial(body.project, _around(body, 400)),
                    "sample": functools.partial(body.sample, 400, 0),
                    "halfspaces": functools.partial(body.halfspaces, 4 * dim),
                }
                row: Row = {"d": dim, "body": f"{form} {kind.kind}"}
                for name, call in calls.items():
                    if (
                        name == "sample"
                        and dim > 50
                        and body.is_polytope
                        and body.kind == "support"
                    ):
                        row["sample, s"] = "many minutes"
                        continue
                    start = time.perf_counter()
                    call()
                    row[f"{name}, s"] = time.perf_counter() - start
                yield row
