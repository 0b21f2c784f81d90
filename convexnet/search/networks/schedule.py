"""The sizes of the stages, which are the same for every formula."""

from __future__ import annotations

from typing import NamedTuple

from convexnet.bodies.body import Body
from convexnet.search.description import Description
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level

_RESOLUTION, _LEAST_SHARPNESS = 0.25, 8
"""The |W| that is resolved for each node along a great circle, and what any rule is allowed."""
_WARY_LEVEL = 1.5
"""The factor on the last level where the optimiser gains from the solver's errors."""


class Plan(NamedTuple):
    """The sizes of one stage: the network's, the sphere rule's, and the solver's `level`.

    Maxima and minima are smoothed over the relative width `softness`. The stage ends after
    `steps`, or when the loss falls by less than `tolerance`.
    """

    units: int
    nodes: int
    steps: int
    level: float = 0
    softness: float = 1e-3
    tolerance: float = 1e-9


# The first stage tells good starts from bad ones, the second finds the corners, and the last one
# sharpens them. Optimal eigenvalues and widths are multiple, so the softness falls on the way.
_PLANE = (
    Plan(units=20, nodes=192, steps=24, level=0, softness=5e-3, tolerance=1e-3),
    Plan(units=32, nodes=768, steps=60, level=1, softness=5e-4, tolerance=1e-5),
    Plan(units=72, nodes=2048, steps=400, level=2.7, softness=3e-5, tolerance=1e-6),
)
_SPACE = (
    Plan(units=48, nodes=1200, steps=40, level=0, softness=5e-3, tolerance=1e-3),
    Plan(units=120, nodes=5000, steps=80, level=0.7, softness=1e-3, tolerance=1e-5),
    Plan(units=120, nodes=7500, steps=250, level=1.2, softness=1e-4, tolerance=1e-5),
)
_MORE_NODES = 4
"""The factor on the nodes for each dimension beyond the third, up to the fifth; more would not fit
into seconds."""
_NO_SOLVER = 2
"""Without a solver only the nodes limit the sharpness, so the last stage has so many times more."""
_PATIENCE = 3
"""With constraints a further stage, of so many times more steps, lets the multipliers settle."""
_LEVEL_STEP_IN_PLANE, _LEVEL_STEP_IN_SPACE = 1.0, 0.5
"""What each refinement adds to the solver's level. In space a level costs far more."""
_EXTRA_STAGES = 5
"""The number of stages that may follow the last one while constraints are not met."""
_RESOLVED = 1e-8
"""A body with no larger relative error is smooth, and finer sizes would show nothing new."""
_ROUNDING = 1e-11
"""With no more error after the last stage, a body is resolved however sharp its network is."""
_POLISH, _POLISH_AT_KINK = 1e-12, 1e-9
"""The tolerances to which a resolved body is polished, since steps on it are cheap."""
REGROWN_SOFTNESS = 0.7
"""New units blend a little less than a start's, so that corners which were found stay."""
_ROUNDEST = 20.0
"""The sharpness allowed in space where the optimiser gains from the solver's error at edges."""


def _attainable(setup: Setup, tolerance: float) -> float:
    """Return the tolerance, unless the solver is too rough for it."""
    return max(tolerance, 1e-6 * setup.solver.accuracy)


class Schedule:
    """Chooses the `Plan` of each stage, and decides which stage is the last."""

    polishes = True
    """Whether a body that an early stage resolves is finished at that stage's sizes."""

    def __init__(self, description: Description) -> None:
        self.description, self.dim = description, description.dim
        self.wary = self.dim > 2 and description.gains_from_errors

    def plans(self, setup: Setup) -> list[Plan]:
        plans = list(_PLANE if self.dim == 2 else _SPACE)
        if self.dim > 3:
            more = _MORE_NODES ** min(self.dim - 3, 1.5)
            plans = [
                p._replace(units=p.units * self.dim // 3, nodes=round(p.nodes * more))
                for p in plans
            ]
        if not self.description.abilities:
            plans[-1] = plans[-1]._replace(nodes=_NO_SOLVER * plans[-1].nodes)
        if setup.solver.trains_state:
            # The shape is only as good as the state, so one long stage keeps what that has learnt.
            steps, softness = sum(plan.steps for plan in plans), plans[-1].softness
            tolerance = _attainable(setup, _POLISH)
            return [plans[0]._replace(steps=steps, softness=softness, tolerance=tolerance)]
        if self.wary:
            # Fewer units make fewer edges, and a higher level errs less at them.
            last = plans[1]._replace(units=plans[0].units, level=plans[-1].level * _WARY_LEVEL)
            return [plans[0], last._replace(steps=2 * last.steps, softness=plans[-1].softness)]
        if self.description.constraints:
            plans.insert(
                2,
                plans[1]._replace(steps=_PATIENCE * plans[1].steps, softness=plans[1].softness / 3),
            )
        return plans

    def plan(self, setup: Setup, level: Level) -> Plan:
        """Return this level's plan, with the user's sizes and the refinements so far."""
        plans, resolving = self.plans(setup), level.course.resolved_by
        plan = plans[min(level.index, len(plans) - 1)]
        if resolving is not None:
            sizes = {name: getattr(plans[resolving], name) for name in ("units", "nodes", "level")}
            plan = plan._replace(**sizes)
            # A kink is hard to polish at the last softness, so there it begins a stage earlier.
            if level.course.kinked or level.index >= len(plans) - 1:
                polish = _POLISH_AT_KINK if level.course.kinked else _POLISH
                plan = plan._replace(steps=plans[-1].steps, tolerance=_attainable(setup, polish))
        nodes = plan.nodes * (setup.quadrature.nodes or plans[0].nodes) / plans[0].nodes
        level_step = _LEVEL_STEP_IN_SPACE if self.dim > 2 else _LEVEL_STEP_IN_PLANE
        return plan._replace(
            units=setup.units(plan.units),
            nodes=round(nodes * setup.quadrature.surplus * 2**level.refinement),
            steps=round(plan.steps * setup.solver.patience),
            level=plan.level + level.refinement * level_step,
        )

    def regrown(self, body: Body, setup: Setup, level: Level, plan: Plan, small: bool) -> Body:
        """Return the body that a later stage starts from: a `small` one gets more units."""
        return setup.refit(body, plan.units, REGROWN_SOFTNESS) if small else body

    def sharpest(self, plan: Plan) -> float:
        """Return the |W| up to which the plan's nodes resolve an edge."""
        if self.wary:
            return _ROUNDEST
        along = (plan.nodes * min(self.dim - 1, 2)) ** (1 / (self.dim - 1))
        return max(_RESOLUTION * along * min(self.dim - 1, 3), _LEAST_SHARPNESS)

    def done(self, estimate: Estimate, setup: Setup, level: Level) -> bool:
        """Tell whether this stage is the last, and note whether its sizes resolve the body."""
        plans, course = self.plans(setup), level.course
        size = max(abs(estimate.value), self.description.floor)
        final = len(plans) - 1
        blunt = estimate.metrics["sharpness"] < self.sharpest(self.plan(setup, level)) / 2
        exact = level.index >= final and estimate.error <= _ROUNDING * size
        smooth = (
            estimate.error <= max(_RESOLVED, setup.attainable) * size
            and (blunt or (exact and course.resolved_by in (None, final)))
            and not self.description.constraints
        )
        last = level.index >= len(plans) - 1 + (_EXTRA_STAGES if estimate.violation > 0 else 0)
        if not smooth and course.resolved_by is not None and course.resolved_by < final:
            # It has grown corners after all, so the stage is run again at its own sizes.
            level.index, course.resolved_by = level.index - 1, None
            return False
        polishes = self.polishes and not setup.solver.trains_state
        if polishes and smooth and course.resolved_by is None:
            course.resolved_by = min(level.index, final)
            return False
        return last
