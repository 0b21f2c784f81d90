"""What the user has added to the functionals and constructions, for another interpreter."""

from collections.abc import Callable
from functools import partial
from typing import Any

from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.functional import BUILT_IN, FUNCTIONALS


def registrations() -> Callable[[], None]:
    """Return a function that registers the user's additions in the process that calls it."""
    own = {name: each for name, each in FUNCTIONALS.items() if each is not BUILT_IN.get(name)}
    made = {n: f for n, f in CONSTRUCTIONS.items() if not f.__module__.startswith("convexnet.")}
    return partial(_register, own, made)


def _register(functionals: dict[str, Any], constructions: dict[str, Any]) -> None:
    FUNCTIONALS.update(functionals)
    CONSTRUCTIONS.update(constructions)
