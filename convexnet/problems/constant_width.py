"""Constant width, imposed through curvature.

A width that is off by δ lets the volume fall by about √δ, so a penalty on the width itself gives
false records. But the width is w exactly if the mean radii of curvature at opposite normals add up
to w, and an error of δ in that changes the volume by about δ only.
"""

import math

import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.coordinates import Coordinates
from convexnet.networks.jet import Jet
from convexnet.optimizers.objective import LeastSquares
from convexnet.problems.problem import Stage


def _both_ways(nodes: Tensor) -> Tensor:
    half = nodes[nodes @ nodes.new_tensor([math.e**-i for i in range(nodes.shape[1])]) > 0]
    return torch.cat([half, -half])


def _local(jet: Jet) -> Tensor:
    """Mix p into the mean radius of curvature, so that a flat side between the nodes shows.

    On even spherical harmonics the mixture has no zero, so it still determines the width.
    """
    radius = jet.hessian.diagonal(dim1=-2, dim2=-1).mean(-1) / (1 - 1 / jet.hessian.shape[-1])
    return radius - 3 * jet.value


def opposite_sums(body: Body, nodes: Tensor) -> Tensor:
    """Return values that all equal w for a support body of constant width w, and only then."""
    size = torch.linalg.det(body.transform).abs() ** (1 / body.dim)
    return size * _local(body.jet(_both_ways(nodes), 2)).view(2, -1).sum(0) / -2


class WidthPenalty(LeastSquares):
    """A stage's loss and gradient as they are, with the Gauss–Newton matrix of the penalty, which
    is too stiff for quasi-Newton steps. `weight` is ρ/2, over the squared width."""

    def __init__(self, stage: Stage, nodes: Tensor, weight: float) -> None:
        self.stage, self.nodes = stage, nodes
        self.factor = (2 * weight / len(_both_ways(nodes))) ** 0.5
        super().__init__(lambda x: self.factor * opposite_sums(stage.body(x), nodes), self._rows)
        self.loss = stage.objective.loss

    def _rows(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        body = self.stage.body(x)
        values, rows = Coordinates(body).jacobian(body.network, _both_ways(self.nodes), 2, _local)
        rows = torch.cat([rows, values[:, None]], 1).unflatten(0, (2, -1)).sum(0)
        rows = torch.nn.functional.pad(rows, (0, len(x) - rows.shape[1]))
        size = torch.linalg.det(body.transform).abs() ** (1 / body.dim)
        return [(rows[:, 0], rows * (self.factor * size / -2))]

    def normal_equations(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return super().normal_equations(x)[0], self.value_and_gradient(x)[1] / 2
