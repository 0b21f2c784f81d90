"""The check of a problem's gradients against differences, along random directions.

A descent ends where its gradient vanishes, so with a wrong one it ends at no optimum. The check is
made at a random body near the answer, since an optimum often lies on a kink.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.polytope import polytope
from convexnet.functionals.measurements import Measurements
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread, unseen_rule
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.solvers.catalogue import exact_solver

Path = Callable[[Tensor], Body]
"""A body as a function of one number, which moves it by about as much."""


@dataclass(frozen=True)
class GradientCheck:
    description: Description
    setup: Setup
    distance: float = 0.02
    """How far from the answer the check is made."""
    step: float = 1e-5
    """The step of the differences, which is far above the noise of an iterative solver."""
    relative: float = 0.02
    noises: float = 30.0
    """A derivative may be off by the first share of itself, and by the tolerance times the
    function's size. With a PDE that floor is the second multiple of the solver's noise."""
    directions: int = 3
    """So many directions must disagree, as one can cross a kink or a change of the mesh."""
    vertices: int = 12
    """A large polytope is replaced by so many of its vertices for each dimension."""
    nodes: int = 250
    softness: float = 1e-8
    """The nodes over the dimension squared, and the rounding of maxima, for a smooth body."""

    def fault(self, body: Body, size: float) -> str | None:
        """Say which gradient is wrong near a body, if one is. `size` is the objective's order of
        magnitude. Where a function has no value, nothing is found."""
        problem, random = self.description, np.random.default_rng([self.setup.seed, 4])
        formulas = [c for c in problem.constraints if c.is_formula]
        names = ["the objective", *(f"the constraint {c.text}" for c in formulas)]
        functions = [problem.objective, *(c.exact for c in formulas)]
        floor = max(
            problem.tuning.tolerance,
            self.noises * problem.tuning.noise if problem.abilities else 0.0,
        )
        floors, suspect = floor * np.append(size, np.ones(len(formulas))), np.ones(len(names), bool)
        with contextlib.suppress(*BREAKDOWNS):
            for _ in range(self.directions):
                exact, behind, ahead = self._derivatives(self.path(body, random), functions)
                central = (behind + ahead) / 2
                allowed = self.relative * np.abs(central) + np.abs(ahead - behind) + floors
                suspect &= np.abs(exact - central) > allowed
                if not suspect.any():
                    return None
            first = int(suspect.argmax())
            return (
                f"the gradient of {names[first]} is wrong: along a random direction it gives "
                f"{exact[first]:.3g}, where differences give {central[first]:.3g}; compute it from "
                "the shape's tensors, without detach, float or NumPy"
            )
        return None

    def path(self, body: Body, random: np.random.Generator) -> Path:
        """Return a random line of bodies, which passes near the given one."""
        dim, tensor, own = body.dim, body.center.new_tensor, body.network

        def line(start: Tensor, size: float) -> Callable[[Tensor], Tensor]:
            offset, direction = size * tensor(random.standard_normal((2, *start.shape)))
            return lambda t: start + self.distance * offset + t * direction

        if body.faces:
            points = array(body.faces.rounded)[body.faces.hull.vertices]
            if len(points) > self.vertices * dim:
                points = points[np.unique((spread(dim, self.vertices * dim) @ points.T).argmax(1))]
            body = polytope("support", tensor(points), body.center).replace(
                transform=body.transform
            )
            own = body.network
        matrix, shift = line(tensor(np.eye(dim)), 1 / dim), line(0 * body.center, 1 / dim)
        reach = body(tensor(np.eye(dim))) - body.center
        if isinstance(own, SublinearNet):
            # A smooth network's edges change when its weights move by about 1.
            weight = line(own.weight, own.sharpness / dim if body.faces else 1.0)

        def path(t: Tensor) -> Body:
            network = own
            if isinstance(own, SublinearNet):
                network = SublinearNet.from_weights(weight(t), own.beta, own.group, own.tied)
            return body.replace(network, body.center + shift(t) @ reach, body.transform @ matrix(t))

        return path

    def _derivatives(self, path: Path, functions: list[Any]) -> np.ndarray:
        """Return the derivatives (3, m) along the path: by autograd, and by the differences behind
        and ahead. All three come from one discretisation."""
        problem, zero = self.description, self.setup.exact
        start, hints = path(zero), dict[Any, Any]()
        rule, pde = unseen_rule(start.dim, self.nodes * start.dim**2, start.center), None
        if problem.abilities:
            solver = self.setup.solver.checker()
            solver = exact_solver(start, problem.abilities) if start.is_exact else solver
            pde = solver.discretize(start, problem.tuning.careful.level)

        def values(t: Tensor) -> Tensor:
            softness = 0.0 if start.is_exact else self.softness
            shape = Measurements(
                path(t), rule, (lambda: pde) if pde else None, softness, problem.terms
            )
            shape.hints, shape.scope.least_gain = hints, 1e-14
            return torch.stack([function(shape) for function in functions])

        with torch.enable_grad():
            t = zero.clone().requires_grad_()
            here = values(t) + 0 * t
            exact = [float(torch.autograd.grad(each, t, retain_graph=True)[0]) for each in here]
            behind, ahead = (
                array(values(zero + step) - here) / step for step in (-self.step, self.step)
            )
        return np.array([exact, behind, ahead])
