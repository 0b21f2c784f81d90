"""The user's own PDE: minima and eigenvalues of energies, over functions on the body.

Each is solved without a graph. A minimum and an eigenvalue are stationary, so their derivative in
the body is taken with the function held fixed; for `at_minimum` an adjoint is held fixed as well.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import InputError, Undefined
from convexnet.functionals.derived.grammar import FUNCTION_SPACES
from convexnet.functionals.derived.inner import optimum_over
from convexnet.functionals.derived.scope import Kinked, inside_a_device
from convexnet.functionals.derived.solids import merging_of, rounding_of
from convexnet.functionals.pieces import CLUSTER, meeting, soft_kth
from convexnet.functionals.sampling import SPARE_MODES
from convexnet.functionals.sources import missed_share
from convexnet.solvers.catalogue import most_accurate
from convexnet.solvers.energies.eigen import Pencil
from convexnet.solvers.energies.energy import Energy
from convexnet.solvers.energies.grid import Grid, Nodes
from convexnet.solvers.energies.newton import Descent, Minimum
from convexnet.solvers.energies.trials import Trials

Function = Callable[..., Tensor]

_STARTS = (2, 4)
"""The numbers of starts on an energy that is not plainly convex: in training, and for a reported
value."""
_ITERATED = 2e-9
"""The relative error of the iterations, which no finer discretisation shows."""
_TIED = 0.05
"""Two minimisers count as distinct if a quantity differs on them by this share. It is generous, as
some minimisers are only found roughly."""
_SAFETY = 3.0
"""What the data that a grid misses are expected to change counts so many times."""
_MOST_FUNCTIONS, _MOST_INDEX = 6, 50


class Solved(NamedTuple):
    """A minimiser or a mode, for the figure: the functions' names, and their coefficients."""

    names: list[str]
    grid: Grid
    row: Tensor


def key_of(function: Function) -> Hashable:
    """Return a key for a function that stays the same when a lambda is made anew for each body."""
    return getattr(function, "__code__", None)


def optimum(
    shape: Any, function: Function, spaces: Mapping[str, str], sign: int, name: str | None = None
) -> Tensor:
    """Return a minimum or a maximum over any spaces. The functions are found for each value of the
    other variables."""
    fields = {each: space for each, space in spaces.items() if str(space) in FUNCTION_SPACES}
    others = {each: space for each, space in spaces.items() if each not in fields}
    if not fields:
        return optimum_over(shape, function, spaces, sign, name)
    title = f"{'min' if sign > 0 else 'max'} over {', '.join(fields)}"

    def over_functions(**variables: Tensor) -> Tensor:
        variation = Variation(
            shape, fields, title if others else name or title, name or key_of(function)
        )
        return variation.optimum(functools.partial(function, **variables), sign)

    return optimum_over(shape, over_functions, others, sign, name) if others else over_functions()


class Variation:
    """A variational problem on a shape, in the functions that one call binds. `name` stands for it
    in messages; `key` tells it from the others in a formula."""

    def __init__(self, shape: Any, spaces: Mapping[str, str], name: str, key: Hashable) -> None:
        for variable, space in spaces.items():
            if space not in FUNCTION_SPACES:
                raise InputError(f"{variable} cannot range over {space!r} in {name}; use H1 or H10")
        if not 0 < len(spaces) <= _MOST_FUNCTIONS:
            raise InputError(f"{name} must bind 1 to {_MOST_FUNCTIONS} functions, as in u='H10'")
        self.shape, self.scope, self.name, self.names = shape, shape.scope, name, list(spaces)
        self.fixed = tuple(FUNCTION_SPACES[space] for space in spaces.values())
        self.scope.calls[key] += 0 if self.scope.depth or self.scope.trials else 1
        self.uniform = True
        self.key = "variation", key, self.scope.calls[key]

    def _bound(self, function: Function, sign: int = 1) -> Callable[[Trials], Tensor]:
        """Return the user's function times `sign`, as a function of the `Trials`."""

        def energy(trials: Trials) -> Tensor:
            outer, self.scope.trials = self.scope.trials, trials
            try:
                value = function(**dict(zip(self.names, trials.functions, strict=True)))
            finally:
                self.scope.trials = outer
            if not (isinstance(value, Tensor) and value.is_floating_point() and value.ndim == 0):
                raise InputError(
                    f"the functions of {self.name} must return one number, as a tensor"
                )
            return value if sign > 0 else -value

        return energy

    def _tried(self, *functions: Function) -> None:
        """Call the functions once on a few points. What they ask of the shape itself is kept from
        then on, so it must first be computed here, where it gets its graph."""
        like, dim = self.shape.like, self.shape.dim
        points = like.new_tensor(np.linspace(0.3, 0.7, 2 * dim).reshape(1, 2, dim))
        jets = like.new_full((len(self.names) * (1 + dim), 1, 2), 0.4)
        for function in functions:
            trials = Trials(
                lambda region: Nodes(points, jets[0], points if region else None),
                lambda region: jets,
                len(self.names),
            )
            self._bound(function)(trials)
            self.uniform &= trials.uniform
            if not trials.channels:
                raise InputError(
                    f"a part of {self.name} ignores its functions; use them inside an integral"
                )

    def _traced(self, index: int = 0) -> Tensor | None:
        """While a formula is only traced, note what it needs, and return a placeholder."""
        if self.scope.uses is None:
            return None
        return self.shape("_fixed_energy" if all(self.fixed) else "_free_energy", (index,))

    def _grid(self) -> Grid:
        """Return the discretisation. It is coarse inside a search over other variables, which only
        has to locate them."""
        shape = self.shape
        if shape.training or not self.scope.searching:
            return shape.solved("energy", self.fixed)
        if (key := ("coarse grid", self.fixed)) not in shape.hints:
            pde = most_accurate(shape.body, ["energy"]).discretize(shape.body, 3 - shape.dim)
            shape.hints[key] = pde.method("energy")(shape.body, self.fixed)
        return shape.hints[key]

    def _remembered(self, grid: Grid) -> Any:
        """Return the warm start from the last solve on such a grid, in training or a search."""
        key, memory = self.shape.hints.get(self.key, (None, None))
        return memory if key == grid.key and (self.shape.training or self.scope.searching) else None

    def _minimum(self, energy: Energy) -> tuple[Descent, Minimum]:
        """Minimise the energy. Training goes on from the minimiser of the last body, while a
        reported value starts afresh."""
        descent, found = Descent(energy), None
        with torch.no_grad():
            if last := self._remembered(energy.grid):
                with contextlib.suppress(Undefined):
                    found = descent.descended(last.row, last.traits)
            found = found or descent.minimum(_STARTS[0 if self.shape.training else 1])
        self.shape.hints[self.key] = energy.grid.key, found
        if not (found.convex or self.shape.training or self.scope.searching):
            self.scope.optima[self.name] = {"starts": found.starts, "reached": found.reached}
        return descent, found

    def _missed(self, grid: Grid, *energies: Energy) -> float:
        """Return the relative error of a reported value from narrow features of the energies' data.
        A minimum is of the second degree in its source."""
        if self.uniform or self.shape.training or self.scope.searching or self.scope.coarsening:
            return 0.0
        body = self.shape.body
        share = max(missed_share(each.function, grid, body, self.name) for each in energies)
        return _SAFETY * 2 * share

    def _reported(self, value: Tensor, uncertainty: float, errs: int, solved: Solved) -> Tensor:
        """Record the solution and the absolute `uncertainty` in the scope, and return the value
        with any `ritz_error` added.

        `errs` is +1 if the discretisation overestimates the value, and −1 if it falls short.
        """
        scope = self.scope
        if not scope.searching:
            scope.solutions[self.name] = solved
            solved.grid.release()
        if not self.shape.training:
            floor = _ITERATED + merging_of(self.shape.body) + rounding_of(self.shape.body)
            scope.relative_error = max(scope.relative_error, floor)
            scope.absolute_error += uncertainty
        return value + errs * scope.ritz_error * value.abs() if scope.ritz_error else value

    def optimum(self, function: Function, sign: int) -> Tensor:
        """Return the least value for the `sign` +1, and the greatest for −1."""
        self._tried(function)
        if (placeholder := self._traced()) is not None:
            return placeholder
        with inside_a_device():
            grid = self._grid()
            energy = Energy(grid, self._bound(function, sign), self.name)
            _, found = self._minimum(energy)
            solved = Solved(self.names, grid, found.row)
            doubt = found.doubt + self._missed(grid, energy) * abs(found.value)
            return self._reported(sign * energy(found.row), doubt, sign, solved)

    def at_minimum(self, quantity: Function, function: Function) -> Tensor:
        """Return the quantity F at the minimiser of the energy E, which is `function`.

        With the adjoint p, F − E′·p has F's value, and is stationary in the minimiser.
        """
        self._tried(quantity, function)
        if (placeholder := self._traced()) is not None:
            return placeholder
        with inside_a_device():
            grid = self._grid()
            wanted, energy = (Energy(grid, self._bound(f), self.name) for f in (quantity, function))
            descent, found = self._minimum(energy)
            with torch.no_grad():
                here = wanted.expansion(found.row)
                others = (abs(wanted.number(tie) - here.value) for tie in found.ties)
                if any(difference > _TIED * here.size for difference in others):
                    raise Undefined(
                        f"the energy of {self.name} has several minimisers, such as u and −u, on "
                        "which the quantity differs; add a small term that prefers one"
                    )
                adjoint = descent.adjoint(found, here.gradient, here.size)
            value = wanted(found.row) - energy.along(found.row, adjoint)
            uncertainty = (_ITERATED + self._missed(grid, wanted, energy)) * here.size
            return self._reported(value, uncertainty, 0, Solved(self.names, grid, found.row))

    def eigenvalue(self, k: int, numerator: Function, mass: Function) -> Tensor:
        if type(k) is not int or not 1 <= k <= _MOST_INDEX:
            raise InputError(f"eigenvalue takes first a whole number from 1 to {_MOST_INDEX}")
        self._tried(numerator, mass)
        if (placeholder := self._traced(k)) is not None:
            return placeholder
        with inside_a_device():
            grid = self._grid()
            above, below = (
                Energy(grid, self._bound(f), self.name, self.uniform) for f in (numerator, mass)
            )
            pencil, softness = Pencil(above, below), self.shape.softness
            count = k + max(grid.need.spare, SPARE_MODES if softness else 0)
            start = self._remembered(grid)
            modes, values, block = pencil.modes(
                count, start[1] if start and start[0] == count else None
            )
            self.shape.hints[self.key] = grid.key, (count, block)

            def quotient(row: Tensor) -> Tensor:
                return above(row) / below(row)

            value = self._kth(k, modes, values, quotient)
            uncertainty = _ITERATED * (pencil.unit + pencil.shift)
            uncertainty += self._missed(grid, above, below) * abs(value.item())
            return self._reported(value, uncertainty, 1, Solved(self.names, grid, modes[k - 1]))

    def _kth(
        self, k: int, modes: Tensor, values: np.ndarray, quotient: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return the k-th eigenvalue with its graph. Near a multiple eigenvalue, a network gets a
        smooth form, and a polytope the pieces."""
        scope, softness = self.scope, self.shape.softness
        own = quotient(modes[k - 1])
        if scope.kink and not (scope.depth or scope.trials):

            def pieces(above: bool) -> Kinked:
                mixtures, combination = meeting(values, k, above)
                if len(mixtures) == 1:
                    return Kinked(own[None])
                rows = modes.new_tensor(mixtures) @ modes
                return Kinked(torch.stack([quotient(row) for row in rows]), None, combination)

            return scope.kink(own.item(), pieces)
        if not softness or scope.depth:
            return own
        # Modes that are further off have next to no share in the smooth form.
        near = np.abs(values - values[k - 1]) <= CLUSTER * np.abs(values).mean()
        known = list(modes.new_tensor(values))
        for index in np.flatnonzero(near):
            known[index] = own if index == k - 1 else quotient(modes[index])
        return soft_kth(torch.stack(known), k, softness)
