"""The functionals of one body, by name."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.faces import Faces
from convexnet.bodies.meridian import Meridian
from convexnet.compat import with_released_support
from convexnet.errors import InputError, nearest
from convexnet.formulas import Term
from convexnet.functionals.derivations import Derivations
from convexnet.functionals.derived.constructions import signatures
from convexnet.functionals.derived.grammar import COMPOSITE, formula_in
from convexnet.functionals.derived.scope import Use
from convexnet.functionals.exterior import Exterior
from convexnet.functionals.extremal import Extremes
from convexnet.functionals.functional import BUILT_IN, FUNCTIONALS, built_in_name, functional_named
from convexnet.functionals.integrals import Integrals
from convexnet.functionals.pde import Solutions
from convexnet.functionals.weighted import Weighted
from convexnet.integrands import Integrand
from convexnet.quadrature.rule import Rule
from convexnet.solvers.solver import Discretization


class Measurements(Integrals, Extremes, Solutions, Exterior, Weighted, Derivations):
    """`Measurements(body).volume`, `.diameter`, `.dirichlet(2)`, ...: differentiable tensors.

    Each is computed once, and they share their work. The other arguments are those of `Sampling`.

    Args:
        body: The body to measure.
        rule: The rule on the sphere; by default a fine one.
        pde: A function that makes the solver's discretisation; by default a fine one.
        softness: The relative width over which maxima are smoothed, for training.
        terms: The functionals that will be asked for, so that they share their work.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> round(cn.Measurements(square).perimeter.item(), 6)
        8.0
    """

    substitute: Callable[[Term], Tensor | None] | None = None
    """A hook that may supply a term's value. If it returns None, the term is computed."""
    _means_built_in = False

    @with_released_support
    def __call__(self, name: str, *arguments: Any) -> Tensor:
        if name == "support" and isinstance(arguments[0] if arguments else None, Tensor):
            return self.K(name, *arguments)
        term = self.term(name, arguments, self.dim)
        if self.scope.trials is not None and isinstance(term[1], Integrand) and term[1].varies:
            return self.trial_integral(term[1], name.endswith("boundary_integral"))
        if self.scope.depth and not isinstance(term[1], int | None):
            # Such an argument may change with the bound variables, so the value is not kept.
            if self.scope.uses is not None:
                self.scope.uses.add(Use(*term))
            return self.computed(term)
        if term not in self.values:
            value = self.substitute(term) if self.substitute else None
            self.values[term] = self.computed(term) if value is None else value
        return self.values[term]

    def term(self, name: str, arguments: Sequence[Any], dim: int) -> Term:
        """Return a functional with its arguments, for a body of this dimension, or refuse it."""
        name = built_in_name(name) if self._means_built_in else name
        return name, functional_named(name).term(arguments, dim)[1]

    def of_another(
        self, body: Body, rule: Rule | None, pde: Callable[[], Discretization], terms: list[Term]
    ) -> Measurements:
        """Return the `Measurements` of a derived body, without softening."""
        return Measurements(body, rule, pde, 0.0, terms)

    def computed(self, term: Term) -> Tensor:
        """Return the body's own closed form if it has one, else the sampled functional."""
        functional, argument = functional_named(term[0]), term[1]
        # Inside a built-in functional, or one that replaces it, names keep their built-in meaning.
        shape = self.built_in if functional.name in BUILT_IN else self
        if argument is not None:
            return functional.function(shape, argument)
        value = None
        closed = functional is BUILT_IN.get(functional.name) and hasattr(Faces, functional.name)
        if closed and (exact := self.faces or self.meridian):
            value = exact.closed_form(functional.name)
        return functional.function(shape) if value is None else value

    @property
    def built_in(self) -> Measurements:
        """The same shape, on which no functional of the user's replaces a built-in one."""
        if self._means_built_in or all(FUNCTIONALS[n] is each for n, each in BUILT_IN.items()):
            return self
        other = copy.copy(self)
        other._means_built_in = True
        return other

    def scaled(self, factor: float, center: Tensor | None = None) -> Measurements:
        """Return the `Measurements` of the body dilated about its centre, and perhaps moved. Most
        values that are known already only change by a power of the factor."""
        body = self.body.scaled(factor).replace(center=center)
        other = Measurements(body, self.rule, lambda: self.pde, self.softness, self.values)
        other._jet, other._order, other.scope.corners = self._jet, self._order, self.scope.corners
        for term, value in self.values.items():
            functional = functional_named(term[0])
            if functional.power is not None and not functional.located:
                other.values[term] = value * factor ** functional.degree(self.dim)
        return other

    @property
    def sampling(self) -> Measurements:
        return self

    def changed(self, term: Term, change: float | Tensor) -> Measurements:
        """Return a copy in which `change` is added to the value of one term."""
        other = copy.copy(self)
        other.values = self.values | {term: self.values[term] + change}
        return other

    def with_ritz_error(self, share: float) -> Measurements:
        """Return a copy in which the user's energies err by this share, as a coarser space does."""
        if not self.scope.solutions:
            return self
        other = Measurements(self.body, self.rule, lambda: self.pde, self.softness, self.terms)
        other.values = {term: x for term, x in self.values.items() if term[0] != COMPOSITE}
        other.scope.corners, other.scope.ritz_error = self.scope.corners, share
        return other

    if not TYPE_CHECKING:  # A type checker should refuse a name that is misspelt.

        def __getattr__(self, name):
            if name.startswith("__"):  # Python asks for these at every copy, and needs no hint.
                raise AttributeError(name)
            if name not in FUNCTIONALS:
                hint = nearest(name, [each for each in FUNCTIONALS if not each.startswith("_")])
                raise AttributeError(f"there is no functional {name!r}; {hint}")
            return FUNCTIONALS[name].__get__(self)


class DeferredMeasurements(Measurements):
    """The `Measurements` of a polytope that is only made if a functional asks for it. `make` must
    cache the polytope, and `points` gives points that span it."""

    def __init__(
        self,
        make: Callable[[], Body],
        like: Tensor,
        pde: Callable[[], Discretization],
        terms: Iterable[Term],
        points: Callable[[], Tensor],
    ) -> None:
        self._make, self._points = make, points
        self._begin(like, None, pde, 0.0, terms)

    @property
    def body(self) -> Body:  # type: ignore[override]
        return self._make()

    @property
    def faces(self) -> Faces | None:  # type: ignore[override]
        return self.body.faces

    @property
    def meridian(self) -> Meridian | None:  # type: ignore[override]
        return self.body.meridian

    @property
    def is_polytope(self) -> bool:
        return True

    def corners(self) -> Tensor:
        return self._points()


ShapeFunction = Callable[[Measurements], Tensor]


def shape_function(given: Any, key: str) -> ShapeFunction:
    """Return a function of a shape, from a user's own or from a formula in the functionals."""

    def checked(shape: Measurements) -> Tensor:
        value = given(shape)
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            raise InputError(
                f"{key}: the function must return a number computed from the shape's tensors, not "
                "a float or a truth value; write a <= b as a - b"
            )
        return value

    if callable(given):
        return checked
    kinds = {name: each.kind for name, each in FUNCTIONALS.items()}
    # A user's functional keeps a name that a construction has too.
    own = kinds.keys() - BUILT_IN.keys()
    constructions = {name: each for name, each in signatures().items() if name not in own}
    formula = formula_in(kinds, constructions)(given, key)
    return lambda shape: formula(shape, shape.like)
