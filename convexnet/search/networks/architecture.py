"""Bodies of the user's own architecture, which `parametrization.network` makes."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies.body import Body, body_of
from convexnet.bodies.coordinates import Coordinates, detached
from convexnet.bodies.inspection import EDGED
from convexnet.bodies.own_networks import arrays_of, difference_from, name_of, require_sublinear
from convexnet.errors import InputError
from convexnet.networks.jacobian import module_jacobian
from convexnet.networks.modules import Bound, copied, invariant, trained_parameters, unwrapped
from convexnet.optimizers.driver import minimize
from convexnet.optimizers.lbfgs import LBFGS
from convexnet.optimizers.objective import Objective
from convexnet.quadrature.sphere import spread

_DRAWS = 20
"""So many times a network is drawn, until one is positive in all directions."""
_DIRECTIONS = 1000
"""The number of directions, for each dimension beyond the first, at which bodies are compared."""
_IMITATION_STEPS = 300


def built(make: Callable[..., nn.Module], dim: int, seed: int = 0) -> nn.Module:
    """Call the user's function with PyTorch's generator seeded, and leave that as it was."""
    by_name = "dim" in inspect.signature(make).parameters
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        try:
            module = make(dim=dim) if by_name else make(dim)
        except Exception as error:
            raise _failure(f"cannot be built with dim={dim}", error) from error
    if not isinstance(module, nn.Module):
        raise InputError(f"parametrization.network must return an nn.Module, not {module!r}")
    return module.eval()


def _failure(what: str, error: Exception) -> InputError:
    return InputError(
        f"parametrization.network {what} ({type(error).__name__}: {error}); correct the module, "
        "or its keys"
    )


def require_usable(body: Body) -> None:
    """Refuse the body of a user's network if its values could not be trusted."""
    require_sublinear(body.network, body.center)
    if body.by_normals and body.sharpness >= EDGED:
        raise InputError(
            f"the network {name_of(body.network)} has kinks, and a support body is measured by its "
            "second derivatives, which miss them; use it as a gauge, or make it smooth"
        )


@dataclass
class Architecture:
    """Makes bodies of this `kind` from the user's function `make`, with the symmetry of `group`,
    on the device and in the dtype of `like`."""

    make: Callable[..., nn.Module]
    kind: str
    group: np.ndarray
    like: Tensor

    @property
    def dim(self) -> int:
        return self.group.shape[-1]

    def module(self, seed: int = 0) -> nn.Module:
        """Return a new module, as the user's function makes it."""
        return built(self.make, self.dim, seed)

    @torch.no_grad()
    def vet(self, by_residuals: bool) -> None:
        """Refuse, before any work, an architecture that cannot be trained, trusted or saved. Least
        squares, `by_residuals`, also map its gradient over the nodes."""
        origin = torch.zeros(self.dim, dtype=torch.float64, device="cpu")
        module = copied(self.module(), origin)
        if not trained_parameters(module):
            raise InputError("parametrization.network has nothing to train; add an nn.Parameter")
        try:
            require_usable(body_of(self.kind, module, origin))
            if by_residuals:
                bound = Bound(module, trained_parameters(module))
                module_jacobian(bound, origin.new_ones(2, self.dim), 0, lambda jet: jet.value)
            difference = difference_from(self.module(1), arrays_of(copied(module, origin), origin))
        except InputError:
            raise
        except Exception as error:
            raise _failure(
                f"fails in float64 or under torch.func, at d={self.dim}", error
            ) from error
        if difference:
            raise InputError(
                "parametrization.network draws random numbers that are neither parameters nor "
                "buffers, and so cannot be saved; keep them with register_buffer"
            )

    @torch.no_grad()
    def start(self, near: Body, seed: int) -> Body:
        """Return a network as the user initialises it, at the size and in the frame of `near`."""
        u, target = self._samples(near)
        for draw in np.random.default_rng(seed).integers(2**62, size=_DRAWS).tolist():
            network = self._invariant(self.module(draw))
            values = network(u).reshape(-1)
            if (values > 0).all():
                ratio = (target / values).log().mean().exp()
                factor = ratio if self.kind == "support" else 1 / ratio
                return body_of(self.kind, network, near.center, factor * near.transform)
        raise InputError(
            f"parametrization.network was not positive in all directions in {_DRAWS} draws, so it "
            "describes no bounded body around its centre; add a multiple of |x|, or more units"
        )

    def adopted(self, body: Body, seed: int) -> Body:
        """Return the body itself if it is of this architecture, and else one fitted to it."""
        module = unwrapped(body.network)
        alike = body.has_own_network and body.kind == self.kind and isinstance(module, nn.Module)
        if alike and not difference_from(self.module(), arrays_of(module, body.center)):
            return body.replace(self._invariant(module))
        first, (u, target) = self.start(body, seed), self._samples(body)
        coordinates = Coordinates(first)

        def loss(x: Tensor) -> Tensor:
            """The frame sets the size, so only the variation of the ratio counts."""
            return (coordinates(x).jet(u, 0).value / target).log().var()

        best = minimize(Objective(loss), coordinates.start, LBFGS(), steps=_IMITATION_STEPS)
        fitted = detached(coordinates(best.x))
        ratio = (target / fitted.jet(u, 0).value).log().mean().exp().detach()
        return fitted.replace(transform=body.transform * ratio ** (1 if first.by_normals else -1))

    def _invariant(self, module: nn.Module) -> nn.Module:
        return invariant(copied(module, self.like), self.like.new_tensor(self.group))

    def _samples(self, body: Body) -> tuple[Tensor, Tensor]:
        """Return directions, and the values there of the body's function of this kind."""
        u = self.like.new_tensor(spread(self.dim, _DIRECTIONS * (self.dim - 1)))
        function = body.reference_gauge if self.kind == "gauge" else body.reference_support
        return u, function(u, 0).value.detach()
