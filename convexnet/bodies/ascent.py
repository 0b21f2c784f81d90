"""Local maxima of functions on the sphere, for many rows at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from convexnet.quadrature.rule import unit

Evaluation = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""Maps directions and data to values (n,), Newton steps (n, d), and which rows have converged."""


@torch.no_grad()
def ascend(u: Tensor, data: Tensor, evaluate: Evaluation, rounds: int = 120) -> Tensor:
    """Maximise a function of each unit vector in u (n, d) and its row of data, by a damped Newton
    method with one evaluation a round. A step that loses is shortened, and a row that has
    converged takes its last step unchecked."""
    shortest, found = 3000 * torch.finfo(u.dtype).eps, u.clone()
    rows, step = torch.arange(len(u), device=u.device), torch.zeros_like(u)
    best = u.new_full((len(u), 1), -torch.inf)
    for _ in range(rounds):
        trial = unit(u + step)
        value, newton, converged = evaluate(trial, data)
        newton = newton * (0.5 / newton.norm(dim=1, keepdim=True)).clamp_max(1.0)
        better = value[:, None] > best
        u, best = torch.where(better, trial, u), torch.where(better, value[:, None], best)
        step = torch.where(better, newton, step / 3)
        done = torch.where(better, converged[:, None], step.norm(dim=1, keepdim=True) < shortest)
        found[rows] = torch.where(done & better, unit(u + step), u)
        active = (~done[:, 0]).nonzero()[:, 0]
        if not len(active):
            break
        if len(active) < len(rows):
            rows, u, data, step, best = (part[active] for part in (rows, u, data, step, best))
    return found
