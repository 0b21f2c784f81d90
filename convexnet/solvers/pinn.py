"""The Deep Ritz method: the state v(z) = (1 − |z|) · MLP(z) on the ball is trained with the shape.

2∫v − ∫|∇v|² is at most the torsional rigidity, with equality at the solution. So the method
serves only where the rigidity is maximised, and a classical solver checks its value.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lbfgs import LBFGS
from convexnet.optimizers.objective import Objective
from convexnet.quadrature.rule import radial_rule
from convexnet.quadrature.sphere import Gauss
from convexnet.settings import setting
from convexnet.solvers import polar
from convexnet.solvers.solver import Discretization, Field, Solver, Source
from convexnet.solvers.spectral.solver import Spectral


@dataclass
class PINN(Solver):
    """The Deep Ritz method, with `depth` hidden layers of `width` neurons, integrated at about
    `points` Gauss points.

    Before the shape moves, the state takes `warmup` L-BFGS steps, and more at higher levels.

    Args:
        width: The neurons in each hidden layer.
        depth: The number of hidden layers.
        activation: The name of the activation function.
        points: About the number of quadrature points.
        warmup: The state's steps before the shape moves.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> solver = cn.PINN(width=16, depth=2)
    """

    name: ClassVar[str] = "pinn"
    abilities: ClassVar[tuple[str, ...]] = ("ritz",)
    dims: ClassVar[tuple[int, ...]] = (2, 3)
    accuracy: ClassVar[float] = 2e-2
    pace: ClassVar[float] = 0.0
    patience: ClassVar[float] = 2.0
    trains_state: ClassVar[bool] = True

    width: int = setting(32, least=2, most=1024)
    depth: int = setting(3, least=1, most=12)
    activation: str = setting("tanh", among=("tanh", "sin"))
    points: int = setting(1000, least=100, most=1_000_000)
    warmup: int = setting(60, least=0)

    def discretize(self, body: Body, level: float = 0, variant: int = 0) -> Discretization:
        self.require(body.dim)
        ritz = _Ritz(self, body, variant)
        with torch.no_grad():
            geometry = polar.geometry(body, ritz.rule, ritz.frame)
        size = geometry.volume.sum() ** (1 + 2 / body.dim)
        objective = Objective(lambda state: -ritz.rigidity(geometry, state) / size)
        ritz.state = minimize(objective, ritz.state, LBFGS(), steps=round(self.warmup * 2**level)).x
        return ritz

    def checker(self) -> Solver:
        return Spectral()


class _Ritz(Discretization):
    """The discretisation of `PINN`. Its `state` holds the weights of the MLP."""

    state: Tensor

    def __init__(self, solver: PINN, body: Body, seed: int) -> None:
        like, dim = body.center.detach(), body.dim
        count = max(round((solver.points / (8 if dim == 2 else 4)) ** (1 / dim)), 4)
        radii, weights = radial_rule(count, like)
        self.rule = Gauss().rule(dim, solver.points // count, like)
        self.frame, self.sine = polar.frames(self.rule.nodes), solver.activation == "sin"
        self.radii, self.shells = radii, weights * radii ** (dim - 1)
        widths = [dim, *[solver.width] * solver.depth, 1]
        self.shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(widths)]
        random = np.random.default_rng(seed)
        layers = [random.uniform(-1, 1, shape).ravel() / shape[0] ** 0.5 for shape in self.shapes]
        self.state = like.new_tensor(np.concatenate(layers))

    def rigidity(self, geometry: polar.Geometry, state: Tensor) -> Tensor:
        """Return 2∫v − ∫|∇v|². The derivatives along the frame pass through the layers beside the
        values."""
        pieces = state.split([rows * columns for rows, columns in self.shapes])
        value = self.radii[:, None, None] * self.rule.nodes
        slopes = self.frame.transpose(0, 1)[:, None]
        for number, (piece, shape) in enumerate(zip(pieces, self.shapes, strict=True), 1):
            layer = piece.view(shape)
            value, slopes = value @ layer[:-1] + layer[-1], slopes @ layer[:-1]
            if number < len(pieces):
                activated = value.sin() if self.sine else value.tanh()
                value, slopes = activated, slopes * (value.cos() if self.sine else 1 - activated**2)
        distance = (1 - self.radii)[:, None]
        value, slopes = value[..., 0], slopes[..., 0] * distance
        xi = torch.cat([slopes[:1] - value, slopes[1:]]).permute(1, 2, 0)
        energy = self.shells @ (xi[..., None] * geometry.metric * xi[..., None, :]).sum((1, 2, 3))
        size = (geometry.volume.sum() / self.rule.weights.sum()) ** (2 / len(slopes))
        return 2 * size * self.shells @ (distance * value) @ geometry.volume - size**2 * energy

    def poisson(self, body: Body, source: Source | None = None) -> Field:
        if source is not None:
            raise InputError("solver=pinn solves only the torsion problem; use solver=spectral")
        field = Field()
        field.integral = self.rigidity(polar.geometry(body, self.rule, self.frame), self.state)
        return field
