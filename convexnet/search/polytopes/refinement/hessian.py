"""The Hessian model for a polytope of many facets.

It is a multiple of the H¹ norm of the boundary's normal displacement φ,

    (Σ over ridges ∫ [φ]² / θ  +  Σ over facets ∫ φ²) / perimeter,

where [φ] is the jump across a ridge of the angle θ. The first sum is the leading part of the
volume's second variation, and in this norm a step does not depend on the number of facets.
Limited-memory BFGS may correct it. The model also bounds the tilts that meet kinks of an integrand.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from convexnet.errors import Inadmissible
from convexnet.optimizers.sqp.model import (
    VIOLATION,
    HessianModel,
    Model,
    Subproblem,
    Trial,
    carried_multipliers,
)
from convexnet.optimizers.sqp.solvers import LiftedHessian
from convexnet.search.polytopes.coordinates.support_numbers import SupportNumbers
from convexnet.search.polytopes.linearisation import Point

_SAME_PIECE = 0.95
"""Two gradients whose cosine is larger belong to one piece, before and after a step."""


class Keyed(NamedTuple):
    """A value for each of some variables, by their keys."""

    keys: np.ndarray
    values: np.ndarray

    def at(self, keys: np.ndarray) -> np.ndarray:
        """Return the values of these variables, and 0 for one that has none."""
        if not len(self.keys):
            return np.zeros(len(keys))
        order = np.argsort(self.keys)
        places = order[np.searchsorted(self.keys, keys, sorter=order).clip(0, len(order) - 1)]
        return np.where(self.keys[places] == keys, self.values[places], 0.0)


class WarmStart(NamedTuple):
    """What a level has learnt, which spares the next one some steps: the facets' normals, the
    tightness of their tilts, and the stiffness."""

    normals: np.ndarray
    tightness: np.ndarray
    stiffness: float


def sobolev_norm(planes: SupportNumbers, facet_weights: np.ndarray | None = None) -> Any:
    """Return the norm's sparse matrix. In space a jump is linear along its ridge, so two Gauss
    points integrate its square."""
    from scipy import sparse

    fan = planes.fan
    facets, angles, sizes, middles, _ = fan.ridges
    places = [middles]
    if fan.dim == 3 and planes.tilting.any():
        places = [middles + s * fan.edges.directions * sizes[:, None] / 12**0.5 for s in (1, -1)]
    rows = [planes.displacements(np.arange(len(planes)), fan.middles)]
    for place in places:
        first, second = (planes.displacements(side, place) for side in facets.T)
        rows.append(first - second)
    own = np.ones(len(planes)) if facet_weights is None else facet_weights
    jumps = own[facets].mean(1) * planes.ridge_weights * sizes / angles / len(places)
    weights = np.concatenate([own * planes.weights * fan.areas, *[jumps] * len(places)])
    matrix = sparse.vstack(rows, "csr")
    shifts = sparse.diags_array((planes.keys < 0).astype(float))
    return matrix.T @ (sparse.diags_array(weights / fan.areas.sum()) @ matrix) + shifts


@dataclass
class SobolevHessian(HessianModel):
    memory: int = 0
    """The number of steps that BFGS remembers."""
    stiffness: float = 1.0
    """The factor on the norm, for a loss of the order of 1. It follows the measured curvature."""
    stiffnesses: tuple[float, float] = (1e-3, 10.0)
    largest_change: float = 4.0
    """Its range, and the factor by which one step may change it."""
    tightness: Keyed = Keyed(np.zeros(0, int), np.zeros(0))
    """For each tilt, 1 over how far it may go before it meets a kink of the objective."""
    crossing: float = 1.5
    """A tilt has crossed a kink if its derivative has changed by so many times its own size."""
    notable: float = 0.2
    """That counts only if it costs this share of what the step predicts for each tilt."""
    retreat: tuple[float, float] = (0.02, 0.4)
    """The range of the share of its step to which the tilt is then held."""
    loosening: float = 1.3
    level_loosening: float = 3.0
    """The factors by which that bound grows with each step that meets no kink, and each level."""
    restoring: float = 2.0
    widening: float = 10.0
    """A variable may move by the first factor times the violation of a piece that it moves, up to
    the second times the radius. Else one badly placed vertex would make a subproblem infeasible."""
    survivors: float = 0.9
    """A step after which a smaller share of the facets is left teaches BFGS nothing."""
    least_weight: float = 1.0
    """The least weight of a facet in the norm."""
    _secants: list[tuple[Keyed, Keyed]] = field(default_factory=list, init=False)
    _jumps: float = field(default=0.0, init=False)

    @classmethod
    def after(cls, warm: WarmStart | None, planes: SupportNumbers, memory: int) -> Self:
        """Return the model for a new level. A tilt inherits from the nearest normal."""
        from scipy.spatial import KDTree

        if warm is None:
            return cls(memory)
        nearest = KDTree(warm.normals).query(planes.normals_moved[planes.tilting])[1]
        inherited = Keyed(
            planes.keys[planes.tilting], warm.tightness[nearest] / cls.level_loosening
        )
        return cls(memory, max(warm.stiffness, cls.stiffness), tightness=inherited)

    def warm_start(self, planes: SupportNumbers) -> WarmStart:
        tightness, tilts = np.zeros(planes.orbits.max() + 1), planes.keys[planes.tilting]
        np.maximum.at(tightness, tilts // planes.fan.dim, self.tightness.at(tilts))
        return WarmStart(planes.fan.normals, tightness[planes.orbits], self.stiffness)

    def subproblem(self, point: Point[SupportNumbers], radius: float) -> Subproblem:
        planes = point.coordinates
        bounds = np.minimum(planes.bounds, 1 / (self.tightness.at(planes.keys) + 1e-99))
        needed = (self.restoring * _excesses(point.model)).clip(radius, self.widening * radius)
        if planes.tuning.axial_power:
            # In the weighted norm, the same radius lets a light facet move farther.
            farther = radius / np.sqrt(planes.variable_weights)
            needed = np.maximum(needed, farther.clip(None, planes.tuning.largest_sagitta))
        bounds = np.minimum(bounds, needed)
        return Subproblem(point.model, self._matrix(planes, self._weights(point)), radius, bounds)

    def reset(self) -> None:
        self._secants = []

    def _weights(self, point: Point[SupportNumbers]) -> np.ndarray:
        """Return for each facet the largest density of a functional's gradient on it, relative to
        that density's mean."""
        planes, model = point.coordinates, point.model
        # The volume's second variation grows with the dimension.
        growth = np.full(len(planes), 1 + planes.tuning.axial_power / 2)
        if self.least_weight >= 1:
            return growth
        pushes, areas = planes.pushes, planes.fan.areas * planes.weights
        rows = abs(model.jacobian[np.flatnonzero(model.owners != VIOLATION)])
        owners = model.owners[model.owners != VIOLATION]
        totals = np.array(
            [rows[np.flatnonzero(owners == each)].sum(0) for each in np.unique(owners)]
        )
        densities = totals[:, pushes] / np.bincount(pushes, areas)[pushes]
        means = densities @ areas / areas.sum()
        return growth * (densities / means.clip(1e-300)[:, None]).max(0).clip(self.least_weight, 1)

    def _matrix(self, planes: SupportNumbers, weights: np.ndarray | None) -> LiftedHessian:
        """The BFGS matrix of m secants (s, y) is dense. Its quadratic form is kept sparse as
        |d − S a|² + |b|², in the norm, with 2m further unknowns that equations tie to d."""
        from scipy import sparse

        norm, count = sobolev_norm(planes, weights), len(self._secants)
        if not count:
            return LiftedHessian(self.stiffness * norm)
        size, pairs = norm.shape[0], zip(*self._secants, strict=True)
        steps, changes = (np.column_stack([x.at(planes.keys) for x in part]) for part in pairs)
        squared_lengths = (steps * (norm @ steps)).sum(0)
        if (squared_lengths < 0).any():
            raise Inadmissible("a secant has lost its length to rounding")
        lengths = np.sqrt(squared_lengths) + 1e-300
        steps, changes = steps / lengths, changes / lengths
        # The least stiffness along each step keeps the model convex.
        changes += (norm @ steps) * (self.stiffnesses[0] - (steps * changes).sum(0)).clip(0)
        products = changes.T @ steps
        if (products.diagonal() < -1e-12).any():
            raise Inadmissible("a secant has lost its curvature to rounding")
        parts = [sparse.eye_array(size), -steps, sparse.csr_array((size, count))]
        residual = sparse.hstack(parts).tocsr()
        roots = np.diag(np.sqrt(products.diagonal() + 1e-12))
        equations = np.hstack([changes.T, -np.triu(products, 1), -roots])
        squares = sparse.diags_array((np.arange(size + 2 * count) >= size + count).astype(float))
        return LiftedHessian(self.stiffness * (residual.T @ norm @ residual) + squares, equations)

    def update(self, trial: Trial) -> None:
        """A tilt whose derivative has changed its sign has crossed a kink, and goes less far from
        now on. The rest of the gradient's change is curvature."""
        planes, step, new = trial.here.coordinates, trial.step, trial.there.model
        old, d, keys = step.model, step.d, planes.keys
        # The model knows the kinks between its pieces; the others are within single pieces.
        single = step.multipliers * (np.bincount(old.owners)[old.owners] == 1)
        change, gradient = _gradient_change(trial, single), single @ old.jacobian
        predicted = max(-step.loss - step.complementarity, step.curvature / 2)
        notable = np.maximum(
            self.crossing * np.abs(gradient * d),
            self.notable * predicted / (planes.tilting.sum() + 1),
        )
        crossed = planes.tilting & (change * d > notable)
        self._jumps = float((change * d)[crossed].sum())
        surplus = new.loss - old.loss - step.loss
        # The sooner the kinks were met, the more of the jumps in the derivative shows in the loss.
        share = np.clip(1 - surplus / self._jumps, *self.retreat) if self._jumps else 1.0
        tightness = self.tightness.at(keys) / self.loosening
        tightness[crossed] = 1 / (share * np.abs(d[crossed]))
        self.tightness = Keyed(keys, tightness)
        if self.memory and len(trial.there.coordinates) > self.survivors * len(planes):
            change = np.where(crossed, 0, _gradient_change(trial, step.multipliers))
            self._secants = [*self._secants, (Keyed(keys, d), Keyed(keys, change))][-self.memory :]

    def rescale(self, trial: Trial, curvature: float) -> None:
        """A curvature that the crossed kinks explain is left to their bounds."""
        if 0 < curvature < self._jumps or not trial.step.curvature > 0:
            return
        factor = np.clip(
            curvature / trial.step.curvature, 1 / self.largest_change, self.largest_change
        )
        self.stiffness = float(np.clip(self.stiffness * factor, *self.stiffnesses))


@dataclass
class Restoring(HessianModel):
    """A model for removing a violation v, whose steps shrink with v."""

    reach: float = 30.0
    """A step may be so many times v long, which allows for constraints of small gradients."""
    power: float = -0.75
    """The stiffness is this power of v, so that the step along the constraints, whose square is the
    next violation, is small beside √v."""

    def subproblem(self, point: Point[SupportNumbers], radius: float) -> Subproblem:
        from scipy import sparse

        planes, violation = point.coordinates, max(point.model.violation, 1e-12)
        diagonal = sparse.diags_array(violation**self.power * sobolev_norm(planes).diagonal())
        radius = min(radius, self.reach * violation)
        return Subproblem(
            point.model, LiftedHessian(diagonal), radius, planes.bounds.clip(None, radius)
        )


def _excesses(model: Model) -> np.ndarray:
    """Return for each variable about the worst violation of a local piece that depends on it."""
    local = np.diff(model.jacobian.indptr) < model.jacobian.shape[1] / 2
    excess = np.where(local, model.gaps + model.violation, 0.0)
    rows = model.jacobian[np.flatnonzero(excess > 0)].tocoo()
    worst = np.zeros(model.jacobian.shape[1])
    np.maximum.at(worst, rows.col, excess[excess > 0][rows.row])
    return worst


def _gradient_change(trial: Trial, multipliers: np.ndarray) -> np.ndarray:
    """Return the change of the Lagrangian's gradient, in the variables at the trial's start. Each
    active piece is followed to the piece that points most nearly the same way."""
    from scipy import sparse

    old, new, keys = trial.here.model, trial.there.model, trial.here.coordinates.keys
    places = Keyed(keys, np.arange(len(keys)) + 1).at(trial.there.coordinates.keys).astype(int) - 1
    kept = np.flatnonzero(places >= 0)
    back = sparse.csr_array((np.ones(len(kept)), (kept, places[kept])), (len(places), len(keys)))
    rows = np.flatnonzero(multipliers > 1e-9)
    matches = np.full(len(rows), -1)
    for owner in np.unique(old.owners[rows]):
        ours, theirs = (
            np.flatnonzero(old.owners[rows] == owner),
            np.flatnonzero(new.owners == owner),
        )
        if len(theirs) == 1:
            matches[ours] = theirs[0]
        elif len(theirs):
            cosines = _unit(old.jacobian[rows[ours]]) @ _unit(new.jacobian[theirs] @ back).T
            alike = cosines.max(1).toarray().ravel() > _SAME_PIECE
            matches[ours[alike]] = theirs[cosines.argmax(1)[alike]]
    rows, matches = rows[matches >= 0], matches[matches >= 0]
    carried = carried_multipliers(multipliers[rows], old, rows, new, matches)
    change = carried @ new.jacobian[matches] @ back - multipliers[rows] @ old.jacobian[rows]
    return change * (back.sum(0) > 0)


def _unit(rows: Any) -> Any:
    from scipy import sparse

    return sparse.diags_array(1 / (np.sqrt((rows * rows).sum(1)) + 1e-300)) @ rows
