"""Random directions with the density g⁻ᵈ, which is that of the rays to uniform points of {g ≤ 1}.

For a gauge g, the directions of the log-concave density exp(−½ g²) have that law. It has no walls,
so Hamiltonian Monte Carlo samples it, in many chains side by side.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from convexnet.errors import Inadmissible
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import rotation

Gauge = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points (n, d) to the values (n,) of a gauge, and to its gradients."""

_ACCEPTANCE = 0.7
"""The share of trajectories that the step size aims to have accepted."""
_MOST_STEPS, _MOST_MOVES, _MOST_WINDOWS = 2000, 200, 30
_FORGOTTEN = 0.15
"""Chains that keep less than this correlation with their starts move as long again."""
_LEAST_WINDOWS = 2
"""The warm-up has at least so many windows, in each of which the chains forget their starts."""
_ROUNDING_POWER, _ROUND = 4, 1.2
"""Rounding weighs a ray by at most this power of its length, and ends at this ratio of the axes."""


def balanced_directions(dim: int, count: int, seed: int = 0) -> np.ndarray:
    """Return at least `count` random directions whose moments are exact up to the third: the rows
    of random rotations, and their opposites."""
    half = np.vstack([rotation(dim, seed + k) for k in range(math.ceil(count / (2 * dim)))])
    return np.vstack([half, -half])


def rounding_frame(function: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Return a matrix F such that x ↦ function(x F) is about the Euclidean norm, as far as a linear
    map can make it so. `like` is a point (d,)."""
    dim = len(like)
    u, frame = like.new_tensor(balanced_directions(dim, 1000 + 10 * dim)), like.new_ones(dim).diag()
    for _ in range(_MOST_WINDOWS):
        radii = 1 / function(u @ frame)
        if not (radii > 0).all():
            raise Inadmissible("the network is not positive, so it describes no bounded body")
        weights = (min(dim, _ROUNDING_POWER) * radii.log()).softmax(0)
        points = u * (radii * (dim * weights).sqrt())[:, None]
        values, axes = torch.linalg.eigh(points.mT @ points)
        frame = (axes * values.sqrt()) @ axes.mT @ frame
        if values[-1] < _ROUND**2 * values[0]:
            break
    return frame


class Chains:
    """`count` Markov chains for exp(−½ g²). The points `x` move along the rows of `frame`, which
    the warm-up fits to their covariance."""

    def __init__(
        self, gauge: Gauge, frame: Tensor, count: int, random: np.random.Generator
    ) -> None:
        self.gauge, self.frame, self.random, self.dim = gauge, frame, random, len(frame)
        self.x = self._normal(count) @ frame
        self.values, self.gradients = gauge(self.x)
        self.step = self.dim**-0.25

    def _normal(self, count: int) -> Tensor:
        return self.frame.new_tensor(self.random.standard_normal((count, self.dim)))

    @property
    def boundary(self) -> Tensor:
        """The point at which each chain's ray leaves the body."""
        return self.x / self.values[:, None]

    def move(self, most_steps: int = _MOST_STEPS) -> float:
        """Draw each radius anew, which is exact, and follow one trajectory of about a quarter
        period. Return the share of the trajectories that Metropolis' rule has accepted."""
        count, tensor = len(self.x), self.frame.new_tensor
        radii = tensor(np.sqrt(self.random.chisquare(self.dim, count)))
        self.x, self.values = self.boundary * radii[:, None], radii
        steps = min(math.ceil(math.pi / 2 / self.step), most_steps)
        # Steps of different sizes keep a chain from being stuck in a corner, or in a period.
        size = min(self.step, math.pi / 2 / steps) * tensor(
            self.random.uniform(0.5, 1.5, (count, 1))
        )
        x, values, gradients, momenta = self.x, self.values, self.gradients, self._normal(count)
        before = values**2 + momenta.square().sum(1)
        for number in range(steps):
            kick = size * values[:, None] * (1.0 if number else 0.5)
            momenta = momenta.addcmul(kick, gradients @ self.frame.mT, value=-1)
            x = x.addcmul(size, momenta @ self.frame)
            values, gradients = self.gauge(x)
        momenta = momenta - size / 2 * values[:, None] * (gradients @ self.frame.mT)
        rise = (values**2 + momenta.square().sum(1) - before) / 2
        accepted = tensor(self.random.exponential(size=count)) > rise
        self.x = torch.where(accepted[:, None], x, self.x)
        self.gradients = torch.where(accepted[:, None], gradients, self.gradients)
        self.values = torch.where(accepted, values, self.values)
        return float(accepted.to(x.dtype).mean())

    def tune(self, accepted: float) -> None:
        """Change the step size towards the acceptance that is aimed for."""
        self.step = min(self.step * math.exp(1.5 * (accepted - _ACCEPTANCE)), 1.0)

    def forget(self, tuning: bool = False) -> None:
        """Move until the chains have all but lost the correlation with where they are now."""
        start = self._features()
        for moves in range(1, _MOST_MOVES):
            accepted = self.move()
            if tuning:
                self.tune(accepted)
            correlations = (start * self._features()).mean(0)
            if max(correlations[:-1].mean(), correlations[-1]) < _FORGOTTEN:
                for _ in range(moves):
                    self.move()
                return
        raise Inadmissible(
            "the Markov chains do not mix; move the body's centre to its middle, away from the "
            "boundary"
        )

    def _features(self) -> np.ndarray:
        """Return the standardised coordinates of the boundary points, and their distances from the
        centre, which change most slowly. A feature that does not vary counts as 0."""
        points = array(self.boundary) @ np.linalg.inv(array(self.frame))
        features = np.column_stack([points, np.log(np.linalg.norm(points, axis=1))])
        return (features - features.mean(0)) / np.hypot(features.std(0), 1e-3 / self.dim)

    def adapt(self) -> bool:
        """Fit the frame to the chains' covariance, and tell whether it has changed. Eigenvalues
        that chance explains, by the law of Marchenko and Pastur, count as equal."""
        frame = array(self.frame)
        values, axes = np.linalg.eigh(np.cov((array(self.x) @ np.linalg.inv(frame)).T))
        noise = (math.sqrt(self.dim) + 3) / math.sqrt(len(self.x))
        ratios = np.sqrt(values / np.median(values))
        usual = np.abs(ratios - 1) < 1.2 * noise
        values[usual] = values[usual].mean() if usual.any() else 1.0
        self.frame = self.frame.new_tensor((axes * np.sqrt(values)).T @ frame)
        return bool(np.abs(np.log(values)).max() > 2 * math.log(_ROUND + noise))

    def warm_up(self) -> None:
        """Tune the step size and the frame, until the chains have forgotten their starts twice
        over and their covariance has stopped changing."""
        for window in range(1, _MOST_WINDOWS):
            self.forget(tuning=True)
            if not self.adapt() and window >= _LEAST_WINDOWS:
                return
        raise Inadmissible("the Markov chains do not settle; the body may be unbounded")
