"""The method among bodies of revolution. The plane engine does the work, on their sections."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.networks.groups import symmetry_group
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.quadrature.sphere import Quadrature
from convexnet.search.driver.state import Record
from convexnet.search.engine import Engine
from convexnet.search.method import Goal, Method, Probed, Proposal
from convexnet.search.polytopes.roundness import ball
from convexnet.search.revolution.checks import MeridianCheck, MeridianGradients
from convexnet.search.revolution.ends import Truncations
from convexnet.search.revolution.forms import Sections
from convexnet.search.revolution.section import Section
from convexnet.search.setup import Parametrization, Setup
from convexnet.search.stage import Estimate, Level
from convexnet.solvers.catalogue import meridian_solver

_SIDES_OF_BALL, _SIDES_WITH_PDE = 2**14, 2**12
"""The sides of the meridian that is saved for a ball. Its widths then differ by 5e-9, or 7e-8."""


class Revolution(Method):
    """Searches the bodies of revolution of a `Section`. If that symmetry is not `imposed`, a ball
    is handed on as the exact one, which the general method can check."""

    surveys: ClassVar[bool] = True
    independent: ClassVar[bool] = True

    def __init__(self, section: Section, imposed: bool) -> None:
        self.section, self.axis, self.imposed = section, section.axis, imposed
        self.plane = Engine(section, check=MeridianCheck, exact_forms=Sections)
        self.floor, self.same_value = self.plane.floor, self.plane.same_value
        self._like: Tensor | None = None

    def _plane(self, setup: Setup) -> Setup:
        """A section is symmetric about the axis, and for a central symmetry across it too."""
        if self._like is None or self._like.device != setup.exact.device:
            self._like = setup.exact
        return dataclasses.replace(
            setup,
            dim=2,
            parametrization=Parametrization("gauge"),
            quadrature=Quadrature(),
            solver=meridian_solver(self.section.abilities, self.axis.dim),
            group=symmetry_group("mirrors" if len(setup.group) > 1 else "mirror_x", 2),
            like=self._like,
        )

    def _revolved(self, proposal: Proposal, setup: Setup) -> Proposal:
        section = proposal.body
        if section.faces is not None:
            return dataclasses.replace(proposal, body=self.axis.body(section))
        sides = _SIDES_WITH_PDE if self.section.abilities else _SIDES_OF_BALL
        radius = float(section.determinant) ** 0.5
        body: Body = self.axis.ball(radius, section.center[1], sides)
        if not self.imposed:
            body = ball(setup, radius).replace(center=body.center.to(setup.like))
        return dataclasses.replace(proposal, body=body)

    def needs_networks(self, setup: Setup) -> bool:
        return False

    def adopt(self, body: Body, setup: Setup) -> Body:
        """Return the body of revolution that is nearest to the user's, on this axis."""
        section = self.axis.section(body)
        assert section.faces is not None
        if len(setup.group) > 1:
            points = section.faces.points
            images = points.new_tensor(self._plane(setup).group)
            hull = self.axis.revolved((points @ images).flatten(0, 1), section.center[1])
            assert hull.meridian is not None
            faces = hull.meridian.section
            return self.axis.revolved(faces.points[faces.hull.vertices.tolist()], section.center[1])
        return self.axis.body(section)

    def admits(self, body: Body, setup: Setup) -> bool:
        return body.meridian is not None

    def proposals(
        self, setup: Setup, restarts: int, networks: Sequence[Record], init: Body | None
    ) -> list[Proposal]:
        near = None if init is None else self.axis.section(init)
        found = self.plane.proposals(self._plane(setup), restarts, (), near)
        if self.imposed and not found and init is None:
            raise InputError(
                "the formula has no value on the first bodies of revolution; correct it"
            )
        return [self._revolved(proposal, setup) for proposal in found]

    def tested(self, body: Body, setup: Setup, level: Level, goal: Goal) -> Proposal | None:
        found = self.plane.tested(self.axis.section(body), self._plane(setup), level, goal)
        return found and self._revolved(found, setup)

    def probed(self, body: Body, setup: Setup, level: Level) -> Probed | None:
        plane, check = self._plane(setup), MeridianCheck(self.section, self.plane.constraints)
        if (usual := self.plane.probed(self.axis.section(body), plane, level)) is None:
            return None
        plan = self.plane.schedule.plan(plane, level)
        with contextlib.suppress(*BREAKDOWNS):
            ends = Truncations(check, plane, plan, len(setup.group) > 1).run(body)
            best = ends if ends.gain > usual.gain else usual
            counts = usual.tried + ends.tried, usual.feasible + ends.feasible
            return Probed(best.body, best.gain, *counts)
        return None

    def gradient_fault(self, body: Body, setup: Setup, value: float) -> str | None:
        plane = self._plane(setup)
        return MeridianGradients(self.section, plane).fault(body, self.plane.size(value, plane))

    def finish(self, body: Body, setup: Setup) -> Body:
        return self.plane.finish(body, self._plane(setup))

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        return self.plane.check(body, self._plane(setup), level)

    def confirm(self, body: Body, setup: Setup, level: Level, estimate: Estimate) -> Estimate:
        return self.plane.confirm(body, self._plane(setup), level, estimate)

    def tolerance(self, value: float, setup: Setup) -> float:
        return self.plane.tolerance(value, self._plane(setup))

    def gain_tolerance(self, value: float, setup: Setup) -> float:
        return self.plane.gain_tolerance(value, self._plane(setup))

    def goal_for(self, value: float, setup: Setup) -> Goal:
        return self.plane.goal_for(value, self._plane(setup))


def is_mirrored(group: np.ndarray) -> bool:
    """Tell whether a finite group that is listed with `revolution` turns the axis round."""
    if not np.allclose(np.abs(group[:, -1, -1]), 1):
        raise InputError(
            "symmetry: together with revolution, that group leaves only balls; list revolution "
            "alone, or with central"
        )
    return bool((group[:, -1, -1] < 0).any())
