"""Which of a run's constraints a polytope can be proved to meet, and the dilation that helps."""

from __future__ import annotations

import contextlib
import copy
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction

from convexnet.proofs.verifier import Proof, Rejected, evaluate, span

_REACH = Fraction(1, 20)
"""The largest relative dilation. A constraint that needs more is not one that is nearly met."""
_STEP = Fraction(1, 10**13)
"""Dilation factors are multiples of this."""


def normalised(constraint: str) -> str:
    """Return a run's constraint as the verifier reads it."""
    constraint = re.sub(
        r"^width <=", "diameter <=", re.sub("^width >=", "min_width >=", constraint)
    )
    region = r"(inside|contains) ?\(? ?(box|ball) ?\((.*?)\)(?: at \(?(.*?)\)?)?"
    closing = r"\)" if re.match(r"\w+ ?\(", constraint) else ""
    if found := re.fullmatch(region + closing, constraint):
        place = f" at ({found[4]})" if found[4] else ""
        return f"{found[1]} {found[2]}({found[3]}){place}"
    return constraint


def seen_from(centre: Sequence[str], constraint: str) -> str:
    """Return the constraint in coordinates whose origin is `centre`."""
    region, _, place = constraint.partition(" at ")
    if not constraint.startswith(("inside ", "contains ")):
        return constraint
    numbers = place[1:-1].split(",") if place else ["0"]
    numbers = numbers * len(centre) if len(numbers) == 1 else numbers
    return f"{region} at ({','.join(f'{x} - {c}' for x, c in zip(numbers, centre, strict=False))})"


def holds(proof: Proof, constraint: str) -> bool:
    """Tell whether the verifier can prove the constraint."""
    with contextlib.suppress(Rejected, ValueError, SyntaxError):
        return proof.margin(constraint) >= 0
    return False


def _dilated(proof: Proof, factor: Fraction) -> Proof:
    other = copy.copy(proof)
    other.scale = span(factor / proof.unit)
    return other


def tightened(proof: Proof) -> Proof:
    """Return a copy of the proof in which each PDE value equals its sharp bound.

    An eigenvalue's lower bound and the torsion's upper one are crude, and only keep intervals
    finite. Comparing with the copy shows which results rest on them.
    """
    other = copy.copy(proof)
    other.known = dict(proof.known)
    for term, (low, high) in proof.known.items():
        if term.startswith(("dirichlet", "torsion")):
            other.known[term] = (low, low) if term == "torsion" else (high, high)
    return other


def _factors(proof: Proof, constraint: str) -> Iterator[Fraction]:
    """Yield the factor nearest to 1, on either side, at which a constraint begins to hold."""
    for good in () if holds(tightened(proof), constraint) else (1 - _REACH, 1 + _REACH):
        bad = Fraction(1)
        if holds(_dilated(proof, good), constraint):
            while abs(good - bad) > _STEP:
                middle = round((good + bad) / 2 / _STEP) * _STEP
                met = holds(_dilated(proof, middle), constraint)
                good, bad = (middle, bad) if met else (good, middle)
            yield good


def _fixes_size(proof: Proof, constraint: str) -> bool:
    """Tell whether the constraint equates a tightly enclosed functional to a positive number."""
    name, sign, target = constraint.partition(" == ")
    with contextlib.suppress(Rejected):
        (low, high), wanted = proof.value(name), evaluate(target)[0]
        return bool(sign) and high - low < _STEP * high and wanted > 0
    return False


def best_dilation(proof: Proof, constraints: Sequence[str]) -> tuple[Fraction, str | None]:
    """Return the factor about the origin after which the most constraints hold, and the equation
    that it serves, if any: no rational factor meets that exactly, so the verifier adds the rest."""
    options: list[tuple[Fraction, str | None]] = [(Fraction(1), None)]
    for constraint in constraints:
        if " == " not in constraint:
            options += [(factor, None) for factor in _factors(proof, constraint)]
        elif _fixes_size(proof, constraint) and not holds(proof, constraint):
            sides = (constraint.replace("==", sign) for sign in ("<=", ">="))
            options += [(f, constraint) for side in sides for f in _factors(proof, side)]

    def merit(option: tuple[Fraction, str | None]) -> tuple[int, Fraction]:
        dilated = _dilated(proof, option[0])
        return sum(c == option[1] or holds(dilated, c) for c in constraints), -abs(option[0] - 1)

    return max(options, key=merit)
