"""The exceptions that convexnet raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A setting or file cannot be used. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     cn.Mahler(dim=7)
        ... except cn.InputError:
        ...     print("refused")
        refused
    """


class Inadmissible(ArithmeticError):
    """The parameters describe no body, or none that a PDE can be solved on. Optimisers back off."""


class Undefined(Inadmissible):
    """A formula has no value on this body, as the polar about a point outside has none."""


OUT_OF_MEMORY = (
    "the memory has run out; allow the process more, or lower solver.resolution, quadrature.nodes "
    "or the number of vertices"
)


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether an allocation has failed. PyTorch and SuperLU raise a `RuntimeError` then."""
    signs = (
        "can't allocate memory",
        "out of memory",
        "not enough memory",
        "malloc fails",
        "bad_alloc",
    )
    said = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
    return said or isinstance(error, MemoryError)


def nearest(word: str, known: Iterable[str]) -> str:
    """Return the part of a message that suggests what a mistyped word should have been."""
    names = sorted(known)
    close = difflib.get_close_matches(word, names, n=3, cutoff=0.6)
    listing = f"choose from {', '.join(names)}"
    return f"did you mean {' or '.join(close)}? Else {listing}" if close else listing
