"""The check: a body's value on discretisations that training has not seen."""

from __future__ import annotations

import functools
import itertools

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.position import isotropic, mapped, upright_rotation
from convexnet.functionals.estimates import estimated, ladder
from convexnet.functionals.functional import label
from convexnet.functionals.measurements import Measurements
from convexnet.networks.modules import size_of
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import spread
from convexnet.search.checking.second_method import seconded
from convexnet.search.constraints.lagrangian import Lagrangian
from convexnet.search.description import Description
from convexnet.search.networks.schedule import Plan
from convexnet.search.setup import Setup
from convexnet.search.stage import Course, Estimate
from convexnet.solvers.catalogue import exact_solver, polytope_solver
from convexnet.solvers.solver import Discretization

_MORE_NODES = 5
"""The check's finer rule has this many times training's nodes, and its coarser one twice as many as
training."""
_STEP_IN_PLANE, _STEP_IN_SPACE = 1.0, 0.6
"""The step in the solver's level from training to the coarser check, and on to the finer one."""
_POLYTOPE_LEVEL_IN_PLANE, _POLYTOPE_LEVEL_IN_SPACE = 3.4, 2.7
"""The solver's level for a polytope, which gives eight digits in the plane and five in space."""
LAXITY, _SMOOTHNESS = 30, 1e-10
"""A value may owe at most `LAXITY` times a violation to it, and a network must gain `_SMOOTHNESS`
on an exact form to be preferred. Both are relative to the value."""
_ACCURACY = {2: 1e-4, 3: 1e-3, 4: 2e-3}
"""The relative error that is accepted: what the last stage reaches on a body with corners."""
_IMPOSED = 1e-9
"""An imposed symmetry holds to this relative error."""
_TRUE_GAIN = 30
"""A body that degenerates for a gain of fewer errors has only found the solver's weak spot."""
_POLYTOPE_STEP = 1.3
"""The step in the solver's level between the two checks of a polytope."""


def _proportions(shape: Measurements, finding: str) -> str:
    """Tell a plate from a needle, for a body in space that flattens."""
    if finding != "flattens" or shape.dim != 3:
        return ""
    covariance = shape.faces.covariance() if shape.faces else shape.surface.covariance
    least, middle, most = np.sqrt(np.linalg.eigvalsh(array(covariance)))
    form = "plate" if middle / least > most / middle else "needle"
    return f", to a {form} whose axes are as 1 : {middle / most:.2g} : {least / most:.2g}"


class Check:
    """Recomputes a body's value and its constraints on finer discretisations, with an error."""

    def __init__(self, description: Description, constraints: Lagrangian) -> None:
        self.description, self.constraints = description, constraints

    def rungs(self, body: Body, setup: Setup, plan: Plan) -> list[Measurements]:
        """Return the body's measurements on the check's discretisations, the finest last."""
        checker = setup.solver.checker()
        step = _STEP_IN_SPACE if body.dim > 2 else _STEP_IN_PLANE
        top = plan.level + (0 if checker is setup.solver else 1) + 2 * step
        if body.is_exact and self.description.abilities:
            checker = exact_solver(body, self.description.abilities)
            top = _POLYTOPE_LEVEL_IN_SPACE if setup.dim > 2 else _POLYTOPE_LEVEL_IN_PLANE
            step = _POLYTOPE_STEP
        return ladder(body, _MORE_NODES * plan.nodes, checker, top, self.description.terms, 2, step)

    def rough(self, body: Body, setup: Setup, plan: Plan) -> Measurements:
        """Return the body's measurements on a coarser discretisation, to compare it with similar
        bodies. A polytope of many facets has a fine mesh anyway."""
        problem, tuning = self.description, self.description.tuning
        shape = self.rungs(body, setup, plan)[0]
        if not (body.faces and problem.abilities):
            return shape
        few = len(body.faces.corners) <= tuning.levels.own_planes and body.dim == 2
        solver = polytope_solver(problem.abilities, body.dim)
        pde = functools.partial(solver.discretize, body, tuning.final.level if few else 0.0)
        return Measurements(body, shape.rule, pde, 0.0, problem.terms)

    def finished(self, body: Body, setup: Setup, plan: Plan) -> Body:
        """Return the body with its constraints repaired, at volume 1 and about its centroid as far
        as the problem ignores size and position."""
        problem = self.description
        if problem.constraints:
            body = self.constraints.repaired(self.rungs(body, setup, plan)[0]).body
        if not (problem.scale_free or problem.translation_free):
            return body
        shape = Measurements(body)
        factor = shape.built_in.volume ** (-1 / body.dim) if problem.scale_free else 1.0
        center = (
            -factor * shape.centroid_offset if problem.translation_free else factor * body.center
        )
        return body.scaled(factor).replace(center=center)

    def placed(self, body: Body, setup: Setup) -> tuple[Body, str] | None:
        """Return the body upright if the problem ignores rotations, and isotropic if it ignores
        linear maps. An imposed symmetry stays in the user's coordinates."""
        problem = self.description
        if not problem.rotation_free or body.meridian:
            return None
        name = "upright"
        if problem.linear_free:
            body, name = isotropic(body), "isotropic"
        turned, u = mapped(body, upright_rotation(body)), spread(body.dim, 20)
        heights = array(turned.support(u)) - u @ array(turned.centroid())
        for images in u @ setup.group:
            own = array(turned.support(images)) - images @ array(turned.centroid())
            if not np.allclose(own, heights, rtol=_IMPOSED, atol=0):
                return (body, name) if problem.linear_free else None
        return turned, name

    def estimate(self, rungs: list[Measurements], course: Course) -> Estimate:
        problem, fine = self.description, rungs[-1]
        value, error = estimated(problem.objective, rungs)
        estimate = Estimate(value, error + 1e-13 * problem.floor)
        metrics, violations = estimate.metrics, self.constraints.violations(fine)
        metrics |= {name: float(function(fine)) for name, function in problem.logged.items()}
        metrics |= {label(term): float(number) for term, number in fine.values.items()}
        metrics["functionals"] = [label(term) for term in fine.values if term in problem.terms]
        free = problem.scale_free, problem.translation_free, problem.rotation_free
        metrics["ignores"] = list(itertools.compress(("size", "position", "rotation"), free))
        if fine.scope.optima:
            metrics["inner_optima"] = fine.scope.optima
        metrics["sharpness"] = fine.body.sharpness
        if not fine.body.is_exact:
            metrics |= size_of(fine.body.network)
        if spectra := list(fine.spectra.values()):
            metrics["eigenvalues"] = spectra[0].values.tolist()
        estimate.handicap = (0.0 if fine.body.is_exact else _SMOOTHNESS) * abs(value)
        if violations:
            metrics |= {"violations": violations, "tight": self.constraints.tight(fine)}
            estimate.handicap += LAXITY * abs(value) * self.constraints.laxity(violations)
            excess = self.constraints.excess(violations)
            estimate.violation = float(np.nan_to_num(excess, nan=1.0))
        if course.finding and problem.sense * (course.start - value) > _TRUE_GAIN * estimate.error:
            estimate.finding = (
                f"there seems to be no optimum: the shape {course.finding}, and the value "
                f"{'rises' if problem.sense < 0 else 'falls'} from {course.start:.6g} to "
                f"{value:.6g} on the way{_proportions(fine, course.finding)}; {problem.remedy}"
            )
        return estimate

    def seconded(self, body: Body, setup: Setup, plan: Plan, estimate: Estimate) -> Estimate:
        """Add a second method's value, where a PDE is solved."""
        problem = self.description
        if estimate.finding or not problem.abilities:
            return estimate
        rule = body.fine_rule() if body.dim == 2 else self.rungs(body, setup, plan)[-1].rule

        def quantity(pde: Discretization) -> Tensor:
            return problem.objective(Measurements(body, rule, lambda: pde, 0.0, problem.terms))

        first = exact_solver(body, problem.abilities) if body.is_exact else setup.solver.checker()
        return seconded(problem, body, estimate, first, quantity)

    def accuracy(self, setup: Setup) -> float:
        return _ACCURACY[min(setup.dim, 4)]

    def gain_tolerance(self, setup: Setup) -> float:
        """Return the relative gain that may be left in a run that has converged."""
        wishes = self.description.accuracy or 0.0, setup.optimizer.tolerance or 0.0
        return max(self.description.tuning.tolerance, setup.attainable, *wishes)

    def tolerance(self, value: float, setup: Setup) -> float:
        accuracy = self.description.accuracy or max(self.accuracy(setup), setup.attainable)
        return accuracy * max(abs(value), self.description.floor)
