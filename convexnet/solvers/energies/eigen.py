"""The stationary values of a quotient of two quadratic energies."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible, InputError, Undefined
from convexnet.solvers.energies.energy import Energy, Expansion
from convexnet.solvers.energies.grid import INSIDE
from convexnet.solvers.energies.newton import truncated_cg
from convexnet.solvers.iterative import Operator, lowest_modes

_SHIFTS = 8
"""The shift that makes the numerator definite grows fourfold, at most so many times."""
_DEFINITE = 1e-3
"""This share of the numerator makes a mass definite that misses some functions, as a trace does."""


def _quadratic(energy: Energy, role: str) -> Expansion:
    """Return the expansion of an energy that must be a quadratic form. As a test, half its Hessian
    must give the energy at other random channels than those that it was taken at."""
    nodes = energy.few_nodes if energy.uniform else None
    expansion = Expansion(energy, energy.rough_jets(0, 1.0, nodes), nodes)
    if nodes and expansion.bends.any():
        expansion, nodes = Expansion(energy, energy.rough_jets(0)), None
    jets = energy.rough_jets(1, 1.7, nodes)
    value = energy.at_jets(jets, nodes)
    slack = torch.finfo(energy.like.dtype).eps ** 0.6 * max(abs(value), expansion.size)
    if not np.isfinite(value):
        raise Undefined(f"the {role} of {energy.name} is not finite; it must be a quadratic form")
    if not abs(value - expansion.second_derivative(jets) / 2) <= slack:
        raise InputError(
            f"the {role} of {energy.name} is not a quadratic form; each term must be a product of "
            "two bound functions or derivatives. For any other quotient write min(A / M, u=H10)"
        )
    return expansion


class Pencil:
    """The two forms, shifted for an iteration that needs both to be definite. `unit` is the order
    of the lowest eigenvalues."""

    @torch.no_grad()
    def __init__(self, numerator: Energy, mass: Energy) -> None:
        self.name, self.grid = numerator.name, numerator.grid
        self.first, self.second = _quadratic(numerator, "numerator"), _quadratic(mass, "mass")
        self.inverse, self.like = self.first.preconditioner(True), numerator.like
        noise = np.random.default_rng(0).standard_normal((1, sum(self.grid.sizes)))
        self.load = self.second.hessian(
            self.inverse(self.second.hessian(self.like.new_tensor(noise)))
        )
        smooth = self.inverse(self.load)
        weight = float((smooth * self.second.hessian(smooth)).sum())
        if not (self.second.is_positive_at_nodes and weight > 0 and self._mass_is_nontrivial()):
            raise self._not_positive()
        self.unit = float((smooth * self.load).sum()) / weight
        self.shift = self._shift()

    def _not_positive(self) -> Undefined:
        return Undefined(
            f"the mass of {self.name} is not positive; use one such as integral(u^2), with a "
            "positive weight, or boundary_integral(u^2) with u=H1"
        )

    def _mass_is_nontrivial(self) -> bool:
        """Tell whether the mass involves more than the boundary values of functions in H10, which
        are only rounding."""
        width = self.first.energy.width
        for region, matrix in self.second.coefficients.items():
            for channel in matrix.flatten(1).any(1).nonzero()[:, 0].tolist():
                if region == INSIDE or channel % width or not self.grid.fixed[channel // width]:
                    return True
        return False

    def _shifted(self, shift: float) -> Operator:
        if not shift:
            return self.first.hessian
        return lambda rows: self.first.hessian(rows) + shift * self.second.hessian(rows)

    def _shift(self) -> float:
        """Return a multiple of the mass that makes the numerator definite when it is added."""
        if self.first.is_positive:
            return 0.0 if all(self.grid.fixed) else self.unit
        load = self.like.new_tensor(np.random.default_rng(1).standard_normal(self.load.shape[1]))
        for shift in self.unit * 4.0 ** np.arange(_SHIFTS):
            if truncated_cg(self._shifted(shift), self.inverse, load, 1e-10)[2]:
                return 2 * float(shift)
        raise Undefined(
            f"the quotient of {self.name} is unbounded below; its numerator must grow with every "
            "derivative of the bound functions, so check its signs"
        )

    @torch.no_grad()
    def modes(self, count: int, start: Tensor | None) -> tuple[Tensor, np.ndarray, Tensor]:
        """Return the lowest modes, with the mass 1, their values, and a start for the next body."""
        stiffness, mass = self._shifted(self.shift), self.second.hessian
        inside = self.second.coefficients.get(INSIDE)
        values = slice(None, None, self.first.energy.width)
        definite = inside is not None and bool((inside.diagonal()[..., values] > 0).all())
        share = _DEFINITE / (self.unit + self.shift)

        def definite_mass(rows: Tensor) -> Tensor:
            if definite and not self.second.bends.any():
                return mass(rows)
            return mass(rows) + share * stiffness(rows)

        start = torch.zeros_like(self.load[0]) if start is None else start
        try:
            block = lowest_modes(
                stiffness, definite_mass, self.inverse, start, count, self.grid.need
            )
        except Inadmissible:
            if not self.second.is_positive:
                raise self._not_positive() from None
            reason = self.first.difficulty()
            raise Undefined(f"the iteration for {self.name} did not converge; {reason}") from None
        rows = block[:count]
        masses = torch.linalg.vecdot(rows, mass(rows))
        if not (masses > 1e-6).all():
            raise self._not_positive()
        quotients = torch.linalg.vecdot(rows, self.first.hessian(rows)) / masses
        return rows / masses.sqrt()[:, None], quotients.cpu().double().numpy(), block
