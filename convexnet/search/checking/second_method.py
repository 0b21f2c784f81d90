"""An optimiser turns a solver's error into a record, so records need a second method."""

import contextlib
import dataclasses
from collections.abc import Callable

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.optimizers.objective import BREAKDOWNS
from convexnet.search.description import Description
from convexnet.search.stage import Estimate
from convexnet.solvers.catalogue import second_methods
from convexnet.solvers.solver import Discretization, Solver

_RESOLVED = 1e-7
"""Below this relative error, the optimiser cannot have gained from the solver's errors."""
_AGREEMENT = 1e-5
"""A smaller relative difference between two methods calls for no finer level."""
_STEP_IN_PLANE, _STEP_IN_SPACE = 1.5, 0.5
"""The step to that finer level. In space a level costs far more."""


def _disagrees(value: float, error: float, first: Estimate) -> bool:
    """Tell whether a second value differs from the first by more than both errors explain."""
    return abs(value - first.value) - 3 * error > max(first.error, _AGREEMENT * abs(value))


def _second_estimate(
    solver: Solver,
    body: Body,
    quantity: Callable[[Discretization], Tensor],
    level: float,
    first: Estimate,
) -> tuple[float, float]:
    """Return the second solver's value and error. At a corner two levels can agree by chance, so a
    value that disagrees with the first method's is recomputed on a finer level."""
    value, error = map(float, solver.estimate(body, quantity, level))
    if _disagrees(value, error, first):
        step = _STEP_IN_SPACE if body.dim > 2 else _STEP_IN_PLANE
        finer, finer_error = map(float, solver.estimate(body, quantity, level + step))
        return finer, max(error, finer_error, abs(finer - value))
    return value, error


def seconded(
    problem: Description,
    body: Body,
    estimate: Estimate,
    first: Solver,
    quantity: Callable[[Discretization], Tensor],
) -> Estimate:
    """Recompute the value by another method: always in the plane, and in space for a record, or
    where the problem or a functional asks for it, or the optimiser may have gained from the first
    one's errors.

    What the two differ by, beyond the second one's own error, counts as error.
    """
    reference = problem.reference
    lead = problem.sense * (reference.value - estimate.value) if reference else 0.0
    record = lead > max(estimate.error, 1e-9 * abs(estimate.value))
    suspect = problem.gains_from_errors and estimate.error > _RESOLVED * abs(estimate.value)
    wanted = problem.seconded or any(each.seconded for each in problem.functionals)
    if body.dim > 2 and not (record or suspect or wanted):
        return estimate
    value = error = None
    for second, level in second_methods(first, problem.abilities, body.dim):
        name = second.name
        with contextlib.suppress(*BREAKDOWNS):
            value, error = _second_estimate(second, body, quantity, level, estimate)
            break
    if value is None or error is None:
        unconfirmed = ["this is better than the published value, but no second method confirms it"]
        return dataclasses.replace(estimate, notes=estimate.notes + (unconfirmed if record else []))
    gap, notes = abs(value - estimate.value), list(estimate.notes)
    if _disagrees(value, error, estimate):
        notes.append(
            f"{name} gives {value:.8g} ± {error:.1e}, and the error includes the difference"
        )
    if record:
        agreed = gap + error < lead
        verdict = "confirms it" if agreed else "is not accurate enough to confirm it"
        notes.append(f"better than the published value; {name} gives {value:.8g} and {verdict}")
    opinion = {"second_method": name, "second_value": value, "second_error": error}
    return dataclasses.replace(
        estimate,
        error=max(estimate.error, gap - 3 * error),
        metrics=estimate.metrics | opinion,
        notes=notes,
    )
