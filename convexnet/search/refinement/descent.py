"""The descent of a polytope's planes, by sequential quadratic programming in a trust region.

Facets vanish on the way, so the numbers that move the planes are told apart by their `keys`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from convexnet.optimizers.sqp import VIOLATION, Model
from convexnet.search.exact.linearisation import Linearisation, Motion, local_polytope
from convexnet.search.exact.local_search import BREAKDOWNS, LocalSearch
from convexnet.search.refinement.insertion import sliver_depths
from convexnet.search.refinement.planes import Planes
from convexnet.search.refinement.step import PENALTY, Limits, Step, step

_STIFFNESS = 1e-3, 10.0
"""The range of the factor on the norm, for a loss of the order of 1."""
_POOR, _GOOD = 0.1, 0.4
"""Shares of the promised gain, below which the trust region shrinks and above which it grows."""
_LOOSER = 3.0
"""By this factor a new level relaxes what the last has learnt of kinks."""
_HELD = 0.012
"""The share of its usual reach that a tilt has in a step of a linear model."""
_NEGLIGIBLE = 1 / 200
"""A step that promises less than this share of what the descent has gained is not worth taking."""


class Point(NamedTuple):
    planes: Planes
    model: Model
    value: float


class WarmStart(NamedTuple):
    """What a level has learnt, which spares the next one some steps: the facets' normals, 1 over
    how far each may tilt before it meets a kink of the objective, and the factor on the norm."""

    normals: np.ndarray
    tightness: np.ndarray
    stiffness: float

    def inherited(self, planes: Planes) -> np.ndarray:
        """Return the tightness of each number, from the facet with the nearest normal."""
        from scipy.spatial import KDTree

        nearest = KDTree(self.normals).query(planes.normals_moved)[1]
        return np.where(planes.tilting, self.tightness[nearest] / _LOOSER, 0.0)


class Descent:
    """A trust-region SQP descent of a polytope's planes, at one level of refinement.

    `here` is the best point so far, and `multiplier` that of the violation there. `promise` is what
    the last step's model expected to gain.
    """

    def __init__(
        self, search: LocalSearch, planes: Planes, level: float, warm_start: WarmStart | None = None
    ) -> None:
        self.search, self.level, self.radius = search, level, planes.stride
        self.linearised = Linearisation(search.description, search.size)
        self.here = self._at(planes)
        self.multiplier, self.promise = 0.0, math.inf
        self.stiffness = max(warm_start.stiffness, 1.0) if warm_start else 1.0
        self._tilt, self._keeps_edges = 1.0, planes.fan.dim == 2
        self._promises: list[float] = []
        self._secants: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        tightness = warm_start.inherited(planes) if warm_start else np.zeros(len(planes.keys))
        self._kinks = planes.keys, tightness
        search.setup.trainer.begin_trial()

    @property
    def loss(self) -> float:
        """The loss that would be left, to first order, if the constraints were met."""
        return float(self.here.model.loss + self.multiplier * self.here.model.violation)

    @property
    def left(self) -> float:
        """What further steps may gain. A single model promises too much when it misses a kink."""
        return max(min(self._promises[-3:], default=math.inf), 0.0)

    @property
    def _repeated(self) -> bool:
        """Whether the last two steps promised about the same, so that nothing was learnt."""
        return len(self._promises) > 1 and math.isclose(*self._promises[-2:], rel_tol=0.1)

    @property
    def warm_start(self) -> WarmStart:
        planes = self.here.planes
        tightness = np.zeros(planes.orbits.max() + 1)
        tilts = planes.keys[planes.tilting]
        np.maximum.at(tightness, tilts // planes.fan.dim, _carried(*self._kinks, tilts))
        return WarmStart(planes.fan.normals, tightness[planes.orbits], self.stiffness)

    def run(self, steps: int, least_gain: float, before: float) -> None:
        """Descend until steps promise less than `least_gain`, or little beside the gain on the loss
        `before` the cuts. While they promise much beside that, it goes beyond its `steps`."""
        calm, failed, first = 0, False, self.loss
        for count in range(2 * steps):
            unfinished = self.left > max(before - self.loss, least_gain) / 4
            if self.search.stopped or (count >= steps and not (unfinished and before != first)):
                return
            if (proposed := self._step()) is None:
                continue
            self._promises.append(self.promise)
            least = max(least_gain, _NEGLIGIBLE * (before - self.loss))
            # A step that only the radius keeps short says nothing until a longer one has failed.
            if self.promise < least and (failed or np.abs(proposed.d).max() < 0.9 * self.radius):
                calm += 1
            else:
                calm = 0
            if calm <= 2 and self.promise >= least / 100:
                failed |= not self._try(proposed)
            elif self._tried_linear_steps(least):
                calm = 0
            else:
                return

    def _tried_linear_steps(self, least_gain: float) -> bool:
        """Try steps with almost no curvature in the model, and tell whether one has gained.

        Where the loss is concave, a new facet gains like the square of its depth. Its slope is then
        tiny at first, and the norm would keep it a sliver although it should grow. The second
        step moves the slivers alone, in case the loss is convex in the other facets.
        """
        planes, model, _ = self.here
        for reach in (self._reach(planes) * _HELD, sliver_depths(planes)):
            if not reach.any():
                continue
            limits = Limits(planes.stride, reach.clip(_HELD**3 * planes.stride), self._keeps_edges)
            try:
                there = self._at(planes.moved(step(planes, model, limits, _STIFFNESS[0], ()).d))
            except BREAKDOWNS:
                continue
            loss, violation = there.model.loss - model.loss, there.model.violation - model.violation
            if -self._merit(loss, violation) >= least_gain:
                self.here = there
                self.search.log_step(there.value, there.model)
                return True
        return False

    def restore(self, feasible: float, steps: int) -> None:
        """Meet the constraints, by the shortest steps that the linear models allow."""
        for _ in range(steps):
            if self.here.model.violation <= feasible or not (there := self._corrected(self.here)):
                break
            self.here = there

    def _corrected(self, point: Point) -> Point | None:
        """Return a point close to the given one that violates the constraints less, if any."""
        violation = point.model.violation
        if violation <= 0:
            return None
        limits = Limits(min(30 * violation, 0.1), self._reach(point.planes), True)
        try:
            proposed = step(point.planes, point.model, limits, violation**-0.75, ())
            there = self._at(point.planes.moved(proposed.d))
        except BREAKDOWNS:
            return None
        return there if there.model.violation < violation else None

    def _at(self, planes: Planes) -> Point:
        from scipy import sparse

        search, motions = self.search, planes.scale * planes.jacobian
        search.admit(planes.points)
        polytope = local_polytope(
            search.description, search.setup.exact, planes.points, self.level, 1e-8, planes.boundary
        )
        motion = Motion(
            lambda pieces: pieces._replace(slopes=sparse.csr_array(pieces.slopes @ motions)),
            lambda blocks: sparse.vstack(blocks, "csr"),
            planes.scale,
        )
        return Point(planes, *self.linearised(polytope, motion))

    def _moved(self, proposed: Step) -> Point | None:
        try:
            return self._at(self.here.planes.moved(proposed.d))
        except BREAKDOWNS:
            return None

    def _reach(self, planes: Planes) -> np.ndarray:
        tightness = _carried(*self._kinks, planes.keys)
        return np.minimum(self._tilt * planes.reach, 1 / (tightness + 1e-99))

    def _step(self) -> Step | None:
        planes, model, _ = self.here
        keys = planes.keys
        secants = [(_carried(k, s, keys), _carried(k, y, keys)) for k, s, y in self._secants]
        limits = Limits(self.radius, self._reach(planes), self._keeps_edges)
        try:
            proposed = step(planes, model, limits, self.stiffness, secants)
        except BREAKDOWNS:
            self.radius, self._secants = self.radius / 4, []
            return None
        self.multiplier = float(proposed.multipliers[model.owners == VIOLATION].sum())
        self.promise = -self._merit(proposed.loss, proposed.violation) - proposed.bending / 2
        return proposed

    def _merit(self, loss: float, violation: float) -> float:
        return loss + (1.5 * self.multiplier + 1e-3) * violation

    def _share(self, there: Point) -> float:
        """Return the share of the promised gain that a point has."""
        old, new = self.here.model, there.model
        return -self._merit(new.loss - old.loss, new.violation - old.violation) / self.promise

    def _try(self, proposed: Step) -> bool:
        """Take the step if it gains, learn from it, and tell whether it went about as promised."""
        here, there, length = self.here, self._moved(proposed), float(np.abs(proposed.d).max())
        if there is None:
            self.radius, share = length / 4, 0.0
        else:
            loss = there.model.loss - here.model.loss
            violation = there.model.violation - here.model.violation
            surplus = loss - proposed.loss + self.multiplier * (violation - proposed.violation)
            share, end = self._share(there), there
            if share < _POOR and -self._merit(loss, proposed.violation) > _GOOD * self.promise:
                # Only the constraints' curvature has spoilt the step, which a correction can mend.
                corrected = self._corrected(there)
                if corrected and self._share(corrected) > share:
                    share, end = self._share(corrected), corrected
            if self.multiplier > PENALTY / 2:
                # The step is too short to meet the constraints, so its multipliers teach nothing.
                self.radius = min(2 * length, 0.3) if share > _GOOD else length / 2
            elif not self._learn(proposed, there, surplus) or (share <= 0 and self._repeated):
                self._adapt(proposed, share, 2 * surplus / proposed.bending)
            if share > 0:
                self.here = end
        self.search.log_step(self.here.value, self.here.model)
        return share >= _POOR

    def _learn(self, proposed: Step, there: Point, surplus: float) -> bool:
        """Remember the curvature along a step. A tilt whose slope has changed its sign has crossed
        a kink, and goes less far from now on. Tell whether kinks explain the loss's `surplus`."""
        planes, d = self.here.planes, proposed.d
        # The model knows the kinks between its pieces; the others are within single pieces.
        owners = self.here.model.owners
        single = proposed.multipliers * (np.bincount(owners)[owners] == 1)
        change, slope = _gradient_change(self.here, there, single), single @ self.here.model.slopes
        notable = np.maximum(
            1.5 * np.abs(slope * d), 0.2 * self.promise / (planes.tilting.sum() + 1)
        )
        crossed = planes.tilting & (change * d > notable)
        tightness = _carried(*self._kinks, planes.keys) / 1.3
        jumps = float((change * d)[crossed].sum())
        # The sooner the kinks were met, the more of the jumps in slope shows in the surplus.
        share = np.clip(1 - surplus / jumps, 0.02, 0.4) if jumps > surplus / 2 and jumps else 0.4
        tightness[crossed] = 1 / (share * np.abs(d[crossed]))
        self._kinks = planes.keys, tightness
        memory = self.search.tuning.memory
        if memory and len(there.planes) > 0.9 * len(planes):
            secant = (
                planes.keys,
                d,
                np.where(crossed, 0, _gradient_change(self.here, there, proposed.multipliers)),
            )
            self._secants = [*self._secants, secant][-memory:]
        return bool(jumps and jumps > surplus / 2)

    def _adapt(self, proposed: Step, share: float, curvature: float) -> None:
        """Update the trust region and the factor on the norm after a step. `curvature` is the one
        that the step has met, relative to the model's."""
        planes, length = self.here.planes, float(np.abs(proposed.d).max())
        if share < _POOR and not self._keeps_edges:
            # In space edges may turn round, as the fan must change, until that spoils a step.
            self._keeps_edges = True
            return
        self.stiffness = float(np.clip(self.stiffness * np.clip(curvature, 0.25, 4), *_STIFFNESS))
        if share > _GOOD:
            self.radius, self._tilt = (
                min(max(self.radius, 2 * length), 0.3),
                min(1.5 * self._tilt, 1),
            )
            self._keeps_edges = planes.fan.dim == 2
        elif share < _POOR:
            if planes.tilting.any():
                self._tilt = min(self._tilt, (np.abs(proposed.d) / planes.reach).max()) / 2.5
            self.radius = length / 2


def _carried(keys: np.ndarray, values: np.ndarray, new_keys: np.ndarray) -> np.ndarray:
    """Return the values that belong to the new keys, and 0 for a key that had none."""
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, new_keys, sorter=order).clip(0, len(keys) - 1)]
    return np.where(keys[places] == new_keys, values[places], 0.0)


def _gradient_change(here: Point, there: Point, multipliers: np.ndarray) -> np.ndarray:
    """Return the change of the Lagrangian's gradient, in the numbers of `here`. Each active piece
    is followed to the piece that points most nearly the same way."""
    from scipy import sparse

    old, new, count = here.model, there.model, len(here.planes.keys)
    places = _carried(here.planes.keys, np.arange(count) + 1, there.planes.keys).astype(int) - 1
    kept = np.flatnonzero(places >= 0)
    back = sparse.csr_array((np.ones(len(kept)), (kept, places[kept])), (len(places), count))
    rows, slopes = np.flatnonzero(multipliers > 1e-9), new.slopes @ back
    twins = np.full(len(rows), -1)
    for owner in np.unique(old.owners[rows]):
        ours, theirs = (
            np.flatnonzero(old.owners[rows] == owner),
            np.flatnonzero(new.owners == owner),
        )
        if len(theirs) == 1:
            twins[ours] = theirs[0]
        elif len(theirs):
            first, second = (
                sparse.diags_array(1 / (np.sqrt((x * x).sum(1)) + 1e-300)) @ x
                for x in (old.slopes[rows[ours]], slopes[theirs])
            )
            cosines = first @ second.T
            alike = cosines.max(1).toarray().ravel() > 0.95
            twins[ours[alike]] = theirs[cosines.argmax(1)[alike]]
    rows, twins = rows[twins >= 0], twins[twins >= 0]
    shares = multipliers[rows]
    # The pull on a maximum changes too, where the formula that uses it is curved.
    before, after = shares @ old.links[rows], shares @ new.links[twins]
    growth = np.divide(after, before, out=np.ones(len(after)), where=before > 1e-9)
    change = (shares * growth[old.owners[rows]]) @ slopes[twins] - shares @ old.slopes[rows]
    return change * (back.sum(0) > 0)
