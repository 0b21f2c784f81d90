"""From a body and a formula to a certificate, as `docs/proofs.md` describes it."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from convexnet.bodies.body import Body
from convexnet.errors import InputError
from convexnet.formulas import Term
from convexnet.functionals.functional import label
from convexnet.functionals.names import checked_formula
from convexnet.proofs.constraints import best_dilation, holds, normalised, seen_from, tightened
from convexnet.proofs.rounding import Exact, decimal, outwards, rounded
from convexnet.proofs.trials import trial_functions
from convexnet.proofs.verifier import ALIASES, DEGREES, Proof, Rejected, evaluate

_VERTICES = {"solved": 400, "plane": 2000, "space": 1500}
"""The default number of vertices: with a PDE, and without one in the plane and in space. A polygon
of n sides loses about 5/n³ on a round optimum with a PDE, and 7/n² without."""
_PRINTED = 10
"""The number of significant digits to which a bound is rounded."""
_MARGIN = 1 + Fraction(1, 10**12)
"""The safety factor on the eigenvalue that floating point finds for the exact matrices."""


class Certificate(NamedTuple):
    """The JSON `content` of a certificate, and the `statement` that the verifier proves from it."""

    content: dict[str, Any]
    statement: str
    factor: Fraction
    """The factor by which the polytope was dilated to meet the constraints."""


def provable(dim: int) -> list[str]:
    """Return the names of the functionals that the verifier can bound in this dimension."""
    return [name for name, degrees in DEGREES.items() if len(degrees) > dim - 2] + [*ALIASES]


def certify(
    body: Body, formula: str, constraints: Sequence[str] = (), vertices: int | None = None
) -> Certificate:
    """Prove bounds for a polytope near the body. The statement is the verifier's, and is empty if
    neither side can be bounded."""
    if body.dim > 3:
        raise InputError(f"certify takes a shape in the plane or in space, not in {body.dim}D")
    formula, constraints = " ".join(formula.replace("−", "-").split()), [*constraints]
    terms, names = checked_formula(formula, "certify").terms, provable(body.dim)
    if beyond := sorted(label(term) for term in terms if term[0] not in names):
        raise InputError(
            f"certify cannot bound {', '.join(beyond)} in {body.dim}D; use only "
            + ", ".join(names).replace("dirichlet", "dirichlet(k)")
        )
    constraints = [normalised(constraint) for constraint in constraints]
    terms = terms | {t for c in constraints for t in _terms(c) if t[0] in names}
    indices = sorted(k for name, k in terms if name == "dirichlet")
    solved = bool(indices) or ("torsion", None) in terms
    kind = "solved" if solved else "plane" if body.dim == 2 else "space"
    polytope = rounded(body, vertices or _VERTICES[kind])
    mesh = None
    if solved:
        mesh = trial_functions(polytope, max(indices, default=0), ("torsion", None) in terms)
    draft = {"format": 1, "formula": formula, "lower": None, "upper": None, "constraints": []}
    draft |= {"unproved": [], "dilation": None, "eigenvalues": {}}
    draft |= {"vertices": polytope.exact(), "faces": polytope.faces, "mesh": mesh}
    try:
        return _completed(*_fitted(draft, polytope.places, indices, constraints), constraints)
    except Rejected as error:
        raise InputError(f"certify cannot bound {formula} on this shape: {error}") from None


def _terms(constraint: str) -> set[Term]:
    with contextlib.suppress(InputError):
        return checked_formula(re.sub("[<>=]=", "-", constraint), "certify").terms
    return set()


def _placed(draft: dict[str, Any], factor: Fraction, centre: Exact, to: Exact) -> dict[str, Any]:
    """Return the draft with each point x written out as to + factor · (x − centre)."""

    def written(points: list[Exact]) -> list[list[str]]:
        return [
            [decimal(t + factor * (x - c)) for x, c, t in zip(point, centre, to, strict=True)]
            for point in points
        ]

    mesh = draft["mesh"] and draft["mesh"] | {"nodes": written(draft["mesh"]["nodes"])}
    return draft | {"vertices": written(draft["vertices"]), "mesh": mesh}


def _fitted(
    draft: dict[str, Any], places: int, indices: list[int], constraints: list[str]
) -> tuple[dict[str, Any], Fraction]:
    """Return the draft with bounds for the eigenvalues, dilated about the mean of its vertices to
    meet the constraints, and the factor of that dilation."""
    axes = zip(*draft["vertices"], strict=True)
    centre = tuple(round(Fraction(sum(axis), len(axis)), places) for axis in axes)
    factor, equation, bounds = Fraction(1), None, {}
    if indices or constraints:
        proof = Proof(_placed(draft, factor, centre, (Fraction(0),) * len(centre)))
        bounds = {str(k): _eigenvalue(proof, k) * _MARGIN for k in indices}
        if bounds:
            proof.bound_solutions({k: outwards(x, 16, True) for k, x in bounds.items()})
        shifted = [seen_from([f"({decimal(x)})" for x in centre], c) for c in constraints]
        factor, equation = best_dilation(proof, shifted)
    eigenvalues = {k: outwards(x / factor**2, 16, True) for k, x in bounds.items()}
    found = {"dilation": equation, "eigenvalues": eigenvalues}
    return _placed(draft, factor, centre, centre) | found, factor


def _eigenvalue(proof: Proof, k: int) -> Fraction:
    """Return the largest Ritz value on the first k trial functions, in floating point."""
    a, m = (
        np.array((matrix / matrix[0, 0]).tolist(), float)[:k, :k] for matrix in proof.pencil[:2]
    )
    first = proof.pencil[0][0, 0] / proof.pencil[1][0, 0] * proof.unit**2
    return Fraction(scipy.linalg.eigvalsh(a, m)[-1]) * Fraction(int(first.p), int(first.q))


def _completed(content: dict[str, Any], factor: Fraction, constraints: list[str]) -> Certificate:
    """Claim what the verifier can prove of the content, as it will read it."""
    content = json.loads(json.dumps(content))
    proof = Proof(content)
    for constraint in constraints:
        if constraint != content["dilation"]:
            content["constraints" if holds(proof, constraint) else "unproved"].append(constraint)
    others = evaluate(content["formula"], tightened(proof).value)
    try:
        ends = evaluate(content["formula"], proof.value)
    except Rejected:  # The formula is defined at the true values, but not on all of their bounds.
        return Certificate(content, "", factor)
    for side, end, other in zip(("lower", "upper"), ends, others, strict=True):
        content[side] = outwards(end, _PRINTED, side == "upper") if end == other else None
    claims = content["lower"] or content["upper"]
    return Certificate(content, proof.statement() if claims else "", factor)
