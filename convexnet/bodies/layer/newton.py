"""Newton's method for the nearest points and the polar function of a smooth sublinear function f.

Each of the three problems has an `Iteration`, with a merit function that every step must lower.
One loop runs them for many points z at once, and drops those that have converged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from convexnet.bodies.layer.rows import Rows, times
from convexnet.errors import Inadmissible

_ROUNDS, _BACKTRACKS, _LONGEST = 200, 30, 0.9
_RESTART = 20
"""After so many rounds a penalty starts afresh, as one that is too large shortens every step."""
SOFTEST, _SHARPEST = 40.0, 1e9
"""A continuation begins at the first sharpness. Beyond the second, float64 cannot follow an edge,
and the body moves by less than the inverse of that."""
_CENTRED = 0.05
"""On the way, a relative decrement of this size over the sharpness is small enough to go on."""
_DECREMENT = 50
"""The relative Newton decrement at which a point has converged, in rounding errors."""
_ARMIJO = 1e-4
_PENALTY = 1.5
"""The penalty over the multiplier. Above 1 it is exact, and below 2 it has no Maratos effect."""
_SETTLED, _RELAXATION = 0.02, 0.3
"""If the multiplier changes by less than the first share, the penalty may fall by the second."""


class State(NamedTuple):
    """The iterates x (n, d), their multipliers t (n, 1), and the weights of a penalty."""

    x: Tensor
    t: Tensor
    penalty: Tensor


class Local(NamedTuple):
    """f (n, 1), its gradient, and the Hessian of ½ f², at the iterates."""

    value: Tensor
    gradient: Tensor
    hessian: Tensor


Iteration = Callable[[Rows, Tensor, State, Local], tuple[State, Tensor]]
"""Returns the next state for the points z, and the relative decrement (n, 1) of the step to it."""


def iterate(
    iteration: Iteration, f: Rows, z: Tensor, state: State, softest: float = SOFTEST
) -> tuple[State, Local, Tensor]:
    """Iterate, through softer networks from the sharpness `softest` on. Return the last iterates,
    the derivatives from just before them, and the rows that have not converged. That happens to a
    few where a body is both very sharp and very thin."""
    *softer, last = f.softer_first(softest, _SHARPEST)
    for stage in softer:
        state = _iterated(iteration, stage, z, state, _CENTRED / stage.network.sharpness)[0]
    state, local, decrement = _iterated(iteration, last, z, state, _rounding(z))
    failed = (~((decrement <= _rounding(z)) & (local.value[:, 0] > 0))).nonzero()[:, 0]
    if len(failed) and not local.value.min() > 0:
        raise Inadmissible("the network is not positive, so it describes no bounded body")
    return state, local, failed


def _rounding(like: Tensor) -> float:
    return _DECREMENT * torch.finfo(like.dtype).eps


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)


def _iterated(
    iteration: Iteration, f: Rows, z: Tensor, state: State, tolerance: float
) -> tuple[State, Local, Tensor]:
    """Return the last iterates, the derivatives from just before them, and the last decrements. A
    row at which f is not positive ends there."""
    rows, ended = torch.arange(len(z), device=z.device), []
    for left in reversed(range(_ROUNDS)):
        state = state if (left + 1) % _RESTART else state._replace(penalty=state.t)
        local = derivatives(f, state.x)
        after, decrement = iteration(f, z, state, local)
        decrement = (decrement + 0 * after.x.sum(1, keepdim=True))[:, 0]
        goes = (decrement > tolerance) & (local.value[:, 0] > 0) & (left > 0)
        going = goes.nonzero()[:, 0]
        if len(going) < len(rows):
            # A row whose step has broken down keeps its last finite state.
            broken = decrement.isnan()[:, None] | ~(local.value > 0)
            # Sorting finds the others without a second wait for the device.
            index = goes.int().argsort(stable=True)[: len(rows) - len(going)]
            last = (torch.where(broken, *pair) for pair in zip(state, after, strict=True))
            ended.append([each.index_select(0, index) for each in (rows, decrement, *last, *local)])
            rows, z, *rest = (each.index_select(0, going) for each in (rows, z, *after))
            f, after = f.take(going), State(*rest)
        if not len(rows):
            break
        state = after
    rows, *found = (torch.cat(each) for each in zip(*ended, strict=True))
    order = rows.argsort()
    decrement, *found = (each.index_select(0, order) for each in found)
    return State(*found[:3]), Local(*found[3:]), decrement


def derivatives(f: Rows, x: Tensor) -> Local:
    """The Hessian of ½ p² is ∇p ∇pᵀ + p ∇²p at every scale. It gets a small ridge, since p is flat
    away from the edges of a sharp network."""
    w = f.reference(x)
    length = w.norm(dim=1, keepdim=True)
    jet = f.network_jet(w / length, 2)
    p, gradient = jet.value[:, None], jet.gradient
    hessian = (jet.hessian * p[:, None]).addcmul_(gradient[:, :, None], gradient[:, None])
    hessian.diagonal(dim1=1, dim2=2).add_(torch.finfo(x.dtype).eps ** 0.75 * p * p)
    hessian, gradient = (hessian @ f.matrix.mT).mT @ f.matrix.mT, times(gradient, f.matrix.mT)
    return Local(length * p, gradient, hessian)


def _line_search(
    f: Rows,
    x: Tensor,
    step: Tensor,
    slope: Tensor,
    rise: Callable[..., Tensor],
    *data: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return points along the steps that meet Armijo's condition, and f there. The merit changes by
    rise(step, f(x + step), *data), less its rounding. Each step is shorter than its point, in the
    network's coordinates, and so cannot reach the centre."""
    share = f.reference(x).norm(dim=1, keepdim=True) / f.reference(step).norm(dim=1, keepdim=True)
    step, slope = step * share.mul_(_LONGEST).clamp_max_(1.0), slope * share
    points = x + step
    values = ahead = f.value(points)[:, None]
    rows = torch.arange(len(x), device=x.device)
    for _ in range(_BACKTRACKS):
        change = rise(step, ahead, *data)
        failed = (~(change <= _ARMIJO * slope))[:, 0].nonzero()[:, 0]
        if not len(failed):
            break
        # The least point of the parabola through the value, the slope and the trial.
        share = (slope / (2 * (slope - change))).nan_to_num(0.1).clamp(0.1, 0.5)
        held = rows, x, step * share, slope * share, *data
        rows, x, step, slope, *rest = (each.index_select(0, failed) for each in held)
        f, data = f.take(failed), tuple(rest)
        ahead = f.value(x + step)[:, None]
        points[rows], values[rows] = x + step, ahead
    return points, values


def onto_gauge_body(f: Rows, z: Tensor, state: State, local: Local) -> tuple[State, Tensor]:
    """Minimise ½ |x − z|² where f(x) ≤ 1, for z outside, by sequential quadratic programming with
    the merit function of Han and Powell. At the solution, z − x = t ∇f."""
    (x, t, penalty), (value, gradient, hessian), pull = state, local, z - state.x
    matrix = hessian * t[:, None]
    matrix.diagonal(dim1=1, dim2=2).add_(1.0)
    free, inward = torch.linalg.solve_ex(matrix, torch.stack([pull, gradient], 2))[0].unbind(2)
    t = ((value - 1 + _dot(gradient, free)) / _dot(gradient, inward)).clamp_min(0)
    step = free.addcmul(t, inward, value=-1)
    # A penalty that fell before the multiplier has settled would let the steps go in a cycle.
    settled = (t - state.t).abs() < _SETTLED * t
    penalty = torch.where(settled, penalty * (1 - _RELAXATION), penalty).maximum(_PENALTY * t)
    excess, rounding = (value - 1).clamp_min(0), _rounding(x)
    floor = rounding * _dot(x, x) / _DECREMENT

    def rise(step: Tensor, ahead: Tensor, pull: Tensor, penalty: Tensor, before: Tensor) -> Tensor:
        return _dot(step / 2 - pull, step) + penalty * (ahead - 1).clamp_min(0) - before

    slope, before = (
        -_dot(pull, step) - penalty * excess,
        penalty * excess + rounding * (penalty + floor),
    )
    decrement = _dot(pull.addcmul(t, gradient, value=-1), step).abs() / (t + floor)
    x = _line_search(f, x, step, slope, rise, pull, penalty, before)[0]
    return State(x, t, penalty), decrement.maximum(excess**2)


def onto_support_body(f: Rows, z: Tensor, state: State, local: Local) -> tuple[State, Tensor]:
    """Maximise the height (z·x − f(x)) / |x| of z above the plane with the normal x, at f(x) = 1.
    The nearest point is z − t x. While the height is negative, t is 0 and the iteration is that of
    `towards_polar`, which ends for a point inside."""
    return _ascent(f, z, state, local, 1.0)


def towards_polar(f: Rows, z: Tensor, state: State, local: Local) -> tuple[State, Tensor]:
    """Maximise z·x / f(x), whose greatest value is the polar function."""
    return _ascent(f, z, state, local, torch.inf)


def _ascent(f: Rows, z: Tensor, state: State, local: Local, most: float) -> tuple[State, Tensor]:
    """Take Newton's step for z·x − c f(x) among the rays. The factor c is the ratio z·x / f(x), or
    `most` if that is less. Both merit functions ignore the length of x."""
    x, gradient = state.x / local.value, local.gradient
    ratio, square = _dot(z, x), _dot(x, x)
    factor = ratio.clamp_max(most)
    t, matrix = (ratio - factor) / square, local.hessian * factor[:, None]
    residual = (t * x - z).addcmul_(factor, gradient)
    if most < torch.inf:
        matrix.addcmul_((x * (t / square))[:, :, None], x[:, None], value=-1)
        matrix.diagonal(dim1=1, dim2=2).add_(t)
    step = -torch.linalg.solve_ex(matrix, residual[:, :, None])[0][:, :, 0]
    slope = _dot(residual, step)

    def rise(
        step: Tensor, ahead: Tensor, x: Tensor, z: Tensor, factor: Tensor, t: Tensor
    ) -> Tensor:
        """The loss of height, times the new length of x. With t = 0 it is that of the ratio."""
        moved = x + step
        height = t * x.norm(dim=1, keepdim=True) * moved.norm(dim=1, keepdim=True)
        return height + factor * ahead - _dot(z, moved) - _rounding(x) * _dot(z.abs(), x.abs())

    x, value = _line_search(f, x, step, slope, rise, x, z, factor, t)
    x = x / value
    t = (_dot(z, x) - most).clamp_min(0) / _dot(x, x)
    return State(x, t, state.penalty), slope.abs() / ratio
