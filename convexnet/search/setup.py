"""The choices around a problem, checked against each other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.revolved import Revolved
from convexnet.bodies.storage import moved
from convexnet.errors import InputError
from convexnet.networks.covering import imitation
from convexnet.networks.groups import fold
from convexnet.networks.jet import Jet
from convexnet.networks.modules import invariant, unwrapped
from convexnet.networks.sublinear import SublinearNet
from convexnet.optimizers.driver import Minimum, Optimizer
from convexnet.quadrature.rule import Rule
from convexnet.quadrature.sphere import Quadrature, period_of, spread
from convexnet.search.driver.trainer import Trainer
from convexnet.search.networks.architecture import Architecture
from convexnet.search.stage import Stage
from convexnet.settings import Settings, setting
from convexnet.solvers.solver import Solver

_CLOUD_PER_UNIT, _LEAST_CLOUD = 12, 600
"""The directions from which an imitation chooses, for each unit and dimension, and at least."""
_DISTURBANCE, _LUMP_SHARPNESS = 0.35, 4
"""A random body has lumps at disturbed, evenly spread directions, with weights of this size."""
_LUMPINESS, _MOST_LUMPINESS = 0.6, 0.95
"""The lumps' share beside the ball's, at a roughness of 1 and at most."""
_ADOPTED_UNITS = 32
"""A network that imitates a plane shape has at least so many units; four times more in space."""
_MOST_FOR_MERIDIAN = 300
"""One that imitates a body of revolution has at most so many, in any dimension."""


@dataclass
class Parametrization(Settings):
    """How a network represents a body: by its `gauge` or by its `support` function (`kind`).

    `units` fixes the network's size, orbits included; null lets the problem choose and grow it.
    `symmetrize` is `orbit` for tied units, or `average` for the paper's mean over the group.

    `network` replaces the paper's network by one of your own. It is a class or a function that is
    called with `dim`, and returns a sublinear `nn.Module` from points (n, d) to values (n,).

    Args:
        kind: `gauge`, `support` or `auto`.
        units: The number of the network's units.
        symmetrize: `orbit`, `average` or `auto`.
        network: The class or function that makes a network of your own.

    Raises:
        InputError: If an argument is outside its range.

    Example:
        >>> parametrization = cn.Parametrization("support", units=32)
    """

    section: ClassVar[str] = "parametrization"

    kind: str = setting("auto", among=("auto", "gauge", "support"))
    units: int | None = setting(None, least=3, most=20_000)
    symmetrize: str = setting("auto", among=("auto", "orbit", "average"))
    network: Callable[..., nn.Module] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.network, nn.Module) or not (
            self.network is None or callable(self.network)
        ):
            raise InputError(
                "parametrization.network must make a new module for each start; give its class, or "
                "a function of dim, and in YAML a node with _target_ and _partial_: true"
            )
        super().__post_init__()
        if self.network and (self.units or self.symmetrize == "orbit"):
            key = "units" if self.units else "symmetrize=orbit"
            raise InputError(
                f"parametrization.{key} applies to the built-in network, and not to your "
                "parametrization.network; leave it out, and use that network's own keys"
            )

    @property
    def is_fixed(self) -> bool:
        """Whether the user has chosen the network, so that it is neither resized nor replaced."""
        return bool(self.units or self.network)


@dataclass
class Setup:
    """The resolved choices of a run, with methods that make rules and bodies to suit them.

    `group` holds the matrices (g, d, d) of the imposed symmetry, and `like` is a tensor that
    carries the device and dtype of training.

    Args:
        dim: The dimension. A run makes its setup, and hands it to a `Problem`.
        parametrization: The kind and the size of the network.
        quadrature: The kind of rule on the sphere.
        solver: The solver of PDEs.
        trainer: What runs the minimisations within the budget.
        group: The imposed symmetry.
        like: A tensor of the training's device and dtype.
        seed: The run's seed.
        names_training: Whether the user has chosen how to train.

    Example:
        >>> def start(setup: cn.Setup, number: int) -> cn.Body:
        ...     return setup.random(16, setup.seed + number, 0.5)
    """

    dim: int
    parametrization: Parametrization
    quadrature: Quadrature
    solver: Solver
    trainer: Trainer
    group: np.ndarray
    like: Tensor
    seed: int
    names_training: bool = False
    """Whether the user has chosen a part that only the training of networks uses."""

    @property
    def optimizer(self) -> Optimizer:
        return self.trainer.optimizer

    def train(self, stage: Stage) -> Minimum:
        """Minimise a stage within the run's budget."""
        return self.trainer.train(stage)

    @property
    def kind(self) -> str:
        return self.parametrization.kind

    @property
    def architecture(self) -> Architecture | None:
        """The maker of the user's own networks, if the run has those."""
        make = self.parametrization.network
        return None if make is None else Architecture(make, self.kind, self.group, self.like)

    @property
    def exact(self) -> Tensor:
        """A tensor with the check's device and dtype: float64, and so the CPU in place of MPS."""
        device = "cpu" if self.like.device.type == "mps" else self.like.device
        return torch.zeros((), dtype=torch.float64, device=device)

    @property
    def exact_rule(self) -> bool:
        """Whether the sphere rule converges faster than any power on smooth integrands."""
        return not self.quadrature.error(self.dim)

    @property
    def attainable(self) -> float:
        """The least relative error that training can have with this solver, rule and dtype."""
        rounding = 100 * torch.finfo(self.like.dtype).eps
        return max(self.solver.accuracy, self.quadrature.error(self.dim), rounding)

    def units(self, default: int) -> int:
        """Return the network's size: the user's, or else the default."""
        return self.parametrization.units or default

    def rule(self, count: float, seed: int = 0, family: Quadrature | None = None) -> Rule:
        """Return a training rule for integrands that have the body's symmetry.

        Nodes that the group maps onto each other are merged, which divides the cost by up to the
        group's size. `family` stands in for `quadrature=auto`.
        """
        family = family if family and self.quadrature.name == "auto" else self.quadrature
        arrays = family.arrays(self.dim, round(count), self.seed + seed, period_of(self.group))
        rule = Rule.of(*arrays, self.like)
        if len(self.group) == 1:
            return rule
        return rule.merged(fold(arrays[0], self.group)[0], self.like.new_tensor(self.group))

    def samples(self, count: float, seed: int, family: Quadrature) -> Rule:
        """Return nodes for least squares, where any rule may be cut to one fundamental domain."""
        rule = self.rule(count, seed, family)
        if len(rule) <= 1.5 * count / len(self.group):
            return rule
        family = family if self.quadrature.name == "auto" else self.quadrature
        nodes, weights = family.arrays(self.dim, round(count), self.seed + seed, 1)
        inside = fold(nodes, self.group)[1]
        share = weights.sum() / weights[inside].sum()
        return Rule.of(nodes[inside], weights[inside] * share, self.like)

    def imitate(
        self,
        target: Callable[[Tensor], Jet],
        units: int,
        softness: float,
        seed: int = 0,
        roundness: float = 0.02,
    ) -> SublinearNet:
        """Return a network with this setup's symmetry that is close to a sublinear function."""
        tied = self.parametrization.symmetrize == "orbit"
        group = self.group if tied else self.group[:1]
        units = max(units, self.dim + 1)
        images = (spread(self.dim, 3)[0] @ group)[1:]
        # Before 2.4.5, NumPy has no rank for the empty matrix that the trivial group leaves.
        spanning = len(images) >= self.dim and np.linalg.matrix_rank(images) == self.dim
        enough = 1 if spanning and np.allclose(group.mean(0), 0) else self.dim + 1
        units = max(units, enough * len(group))
        count = max(_CLOUD_PER_UNIT * self.dim * units // len(group), _LEAST_CLOUD)
        cloud = self.like.new_tensor(spread(self.dim, count, self.seed + seed))
        network = imitation(target, cloud, units, group, softness, roundness)
        return SublinearNet.from_weights(network.weight, network.beta, self.group, tied)

    def ball(self, units: int, seed: int, softness: float = 1.0) -> Body:
        """Return a network close to the unit ball, with evenly spread units."""
        network = self.imitate(lambda u: Jet(u.norm(dim=1), u), units, softness, seed)
        return body_of(self.kind, network)

    def random(self, units: int, seed: int, roughness: float = 1.0) -> Body:
        """Return a smooth body of random form, of about the unit ball's size."""
        random, tensor = np.random.default_rng(seed), self.like.new_tensor
        count = self.dim + 1 + int(random.integers(self.dim + 2))
        corners = spread(self.dim, count, seed) + _DISTURBANCE * random.standard_normal(
            (count, self.dim)
        )
        corners -= corners.mean(0)
        lumps = SublinearNet.from_weights(
            tensor(_LUMP_SHARPNESS * corners), 1 / _LUMP_SHARPNESS, self.group
        )
        share = min(_LUMPINESS * roughness, _MOST_LUMPINESS)
        size = lumps.jet(tensor(spread(self.dim, 200)), 0).value.mean()

        def target(u: Tensor) -> Jet:
            jet = lumps.jet(u, 1)
            return Jet(
                1 - share + share * jet.value / size, (1 - share) * u + share * jet.gradient / size
            )

        return body_of(self.kind, self.imitate(target, units, 1.0, seed))

    def refit(self, body: Body, units: int, softness: float = 1.0, roundness: float = 0.02) -> Body:
        """Return a body of this setup's kind and symmetry, and of a new size, close to `body`."""
        group = self.like.new_tensor(self.group)
        function = body.reference_gauge if self.kind == "gauge" else body.reference_support

        def symmetric(u: Tensor) -> Jet:
            jet = function((u @ group.mT).flatten(0, 1), 1)
            gradient = jet.gradient.view(len(group), -1, self.dim) @ group
            return Jet(jet.value.view(len(group), -1).mean(0), gradient.mean(0))

        target = (lambda u: function(u, 1)) if self._has_symmetry(body) else symmetric
        network = self.imitate(target, units, softness, roundness=roundness)
        return body_of(self.kind, network, body.center, body.transform)

    def adopt(self, body: Body) -> Body:
        """Keep the user's shape as it is if it can be trained, else imitate it."""
        if body.dim != self.dim:
            raise InputError(
                f"init is a {body.dim}D shape but the problem is {self.dim}D; "
                f"set problem.dim={body.dim}, or start from another shape"
            )
        body = moved(body, self.like)
        network, fewest = body.network, _ADOPTED_UNITS * (self.dim - 1) ** 2
        group = self.like.new_tensor(self.group)
        body = body.replace(transform=self.commuting(body.transform))
        if self.architecture:
            return self.architecture.adopted(body, self.seed)
        if isinstance(body, Revolved):
            return self.refit(body, self.units(min(fewest, _MOST_FOR_MERIDIAN)))
        if body.has_own_network:
            return body.replace(invariant(unwrapped(network), group))
        size = self.parametrization.units
        if body.kind == self.kind and not body.is_polytope and size in (None, len(network.units)):
            if self._has_symmetry(body) and len(network.group) == len(group):
                return body
            if len(group) == 1 and not network.averaged:
                return body.replace(SublinearNet.from_weights(network.units, network.beta))
        units = len(network.units)
        if body.is_polytope:
            # One that follows a curve has far more units than a smooth network needs.
            units = min(units, 4 * fewest)
        return self.refit(body, size or max(units, fewest))

    def _has_symmetry(self, body: Body) -> bool:
        own = body.group.flatten(1)
        matches = self.like.new_tensor(self.group).flatten(1) @ own.mT
        return bool((matches.amax(1) > self.dim - 1e-5).all())

    def commuting(self, transform: Tensor) -> Tensor:
        """Return the transform if it keeps the symmetry, else the nearest stretch that does."""
        group = transform.new_tensor(self.group)
        if torch.allclose(
            group @ transform, transform @ group, atol=1e-9 * transform.norm().item()
        ):
            return transform
        values, axes = torch.linalg.eigh((group @ transform @ transform.mT @ group.mT).mean(0))
        return axes * values.sqrt() @ axes.mT
