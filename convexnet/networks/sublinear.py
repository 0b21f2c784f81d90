"""The sublinear network p(x) = β |x| LSE(W x/|x|), optionally invariant under a finite group."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.errors import InputError
from convexnet.networks.closed_form import centred_jet, lse_jet
from convexnet.networks.jet import Jet
from convexnet.networks.transforms import extreme, is_transformed

POLYTOPE_SHARPNESS = 2.0**42
"""At this |W| the network is max(β wᵢ·x) to twelve digits: it stands for a polytope."""


class SublinearNet(nn.Module):
    """A smooth, convex, positively homogeneous function on ℝᵈ.

    A `group` (g, d, d) makes it invariant in one of two ways. By default p is averaged over the
    group, mean of p(G x). With `tied=True` the units are the orbits of the rows of `weight`,
    which needs g times fewer parameters and keeps flat facets within reach.

    A new network has random unit directions of length `sharpness`, and p is about 1 on the sphere.

    Args:
        dim: The dimension.
        units: The number of units.
        sharpness: The length of the first weights.
        group: Orthogonal matrices under which the function is invariant.
        tied: Whether the units are orbits of that group.
        seed: The seed of the first directions.
        device: Where the weights are.
        dtype: Their type.

    Example:
        >>> network = cn.SublinearNet(3, units=40, group=cn.symmetry_group("central", 3))
        >>> network(torch.eye(3, dtype=torch.float64)).shape
        torch.Size([3])
    """

    weight: Tensor
    log_beta: Tensor
    group: Tensor
    _sharpness: tuple[int, int, float] = (0, 0, 0.0)

    def __init__(
        self,
        dim: int,
        units: int = 64,
        *,
        sharpness: float = 2.0,
        group: Tensor | np.ndarray | None = None,
        tied: bool = False,
        seed: int = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        if dim < 2 or units < 1:
            raise InputError(f"a network needs dim >= 2 and units >= 1, not {dim} and {units}")
        directions = np.random.default_rng(seed).standard_normal((units, dim))
        directions *= sharpness / np.linalg.norm(directions, axis=1, keepdims=True)
        weight = torch.as_tensor(directions, device=device, dtype=dtype)
        self._hold(nn.Parameter(weight), nn.Parameter(weight.new_zeros(())), group, tied)
        with torch.no_grad():
            self.log_beta -= self(weight[:64] / sharpness).mean().log()

    @classmethod
    def from_weights(
        cls,
        weight: Tensor,
        beta: Tensor | float,
        group: Tensor | np.ndarray | None = None,
        tied: bool = False,
    ) -> SublinearNet:
        """Wrap tensors, keeping their graph. Weights (b, m, d) and beta (b,) make a batch."""
        if not isinstance(weight, Tensor):
            weight = torch.tensor(np.asarray(weight, dtype=float), device="cpu")
        if weight.dim() > 2 and np.shape(beta) not in ((), weight.shape[:-2]):
            raise InputError(
                f"weights {tuple(weight.shape)} take one beta for each network, of the shape "
                f"{tuple(weight.shape[:-2])}, not {tuple(np.shape(beta))}"
            )
        network = cls.__new__(cls)
        nn.Module.__init__(network)
        log_beta = beta.log() if isinstance(beta, Tensor) else weight.new_full((), math.log(beta))
        network._hold(weight, log_beta, group, tied)
        return network

    def _hold(
        self, weight: Tensor, log_beta: Tensor, group: Tensor | np.ndarray | None, tied: bool
    ) -> None:
        for name, tensor in (("weight", weight), ("log_beta", log_beta)):
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)
        matrices = np.eye(weight.shape[-1])[None] if group is None else group
        self.register_buffer(
            "group", torch.as_tensor(matrices, dtype=weight.dtype, device=weight.device)
        )
        self.tied = tied

    @property
    def dim(self) -> int:
        return self.weight.shape[-1]

    @property
    def beta(self) -> Tensor:
        return self.log_beta.exp()

    @property
    def averaged(self) -> bool:
        """Whether p is a mean over several rotated copies of one network."""
        return len(self.group) > 1 and not self.tied

    @property
    def units(self) -> Tensor:
        """All rows of W, (..., m, d): `weight`, or its orbits if the units are tied."""
        if self.tied and len(self.group) > 1:
            return (self.weight[..., None, :, :] @ self.group).flatten(-3, -2)
        return self.weight

    @property
    def sharpness(self) -> float:
        """The largest |wᵢ|. Edges are rounded over an angle of about its inverse."""
        # Reading it makes a GPU wait, so it is kept until the weights are changed.
        weight = self.weight
        if isinstance(weight, nn.Parameter) or weight.is_inference():
            return extreme(weight.detach().norm(dim=-1), torch.max)
        if self._sharpness[:2] != (id(weight), weight._version):
            largest = extreme(weight.detach().norm(dim=-1), torch.max)
            self._sharpness = id(weight), weight._version, largest
        return self._sharpness[2]

    @property
    def is_polytope(self) -> bool:
        """Whether the network, or every one of a batch, is at its sharp limit."""
        if self.averaged or not self.sharpness > POLYTOPE_SHARPNESS / 1e3:
            return False
        if self.weight.dim() == 2 and not is_transformed():
            return True
        return extreme(self.weight.norm(dim=-1).amax(-1), torch.min) > POLYTOPE_SHARPNESS / 1e3

    def sharpened(self, factor: float) -> SublinearNet:
        """Return the network with the same facets βW, and edges `factor` times as sharp."""
        return self.from_weights(self.weight * factor, self.beta / factor, self.group, self.tied)

    def like(self, tensor: Tensor) -> SublinearNet:
        """Return a copy without a graph, on the device and in the dtype of the tensor."""
        weight, beta, group = (converted(x, tensor) for x in (self.weight, self.beta, self.group))
        return SublinearNet.from_weights(weight, beta, group, self.tied)

    def forward(self, x: Tensor) -> Tensor:
        """Return p(x), (...,), for x (..., d), in plain operations of any differentiability. A
        batch takes (n, d) or (b, n, d), and gives (b, n)."""
        length = x.norm(dim=-1)
        u = x / length.clamp_min(torch.finfo(x.dtype).tiny)[..., None]
        if self.weight.dim() > 2 or self.log_beta.dim():
            return length * self.plain_jet(u, 0).value
        if self.averaged:
            exponents = torch.einsum("...j,gij,mi->...gm", u, self.group, self.weight)
            return self.beta * length * exponents.logsumexp(-1).mean(-1)
        return self.beta * length * (u @ self.units.mT).logsumexp(-1)

    def jet(self, u: Tensor, order: int = 2) -> Jet:
        """Return p and its derivatives up to `order` at unit vectors (..., n, d)."""
        if is_transformed():
            return self.plain_jet(u, order)
        views, units = self.views(u), self.units
        if views.dim() > 2 and views.shape[:-2] != units.shape[:-2] or units.dim() > 3:
            return self.plain_jet(u, order)
        return self.combine(lse_jet(views, units, order, self.sharpness), self.beta[..., None])

    def plain_jet(self, u: Tensor, order: int) -> Jet:
        """Return the same in operations that `torch.func` can transform, and that broadcast."""
        return self.combine(centred_jet(self.views(u), self.units, order), self.beta[..., None])

    def views(self, u: Tensor) -> Tensor:
        """Return the points at which one copy of the network is evaluated: (g·n, d) if averaged."""
        return (u[..., None, :, :] @ self.group.mT).flatten(-3, -2) if self.averaged else u

    def combine(self, raw: Jet, beta: Tensor) -> Jet:
        """Turn the jet of |x| LSE at `views(u)` into that of p; `beta` broadcasts with (n,)."""
        value, gradient, hessian = raw
        if self.averaged:
            copies, group = (len(self.group), -1), self.group
            value = value.unflatten(-1, copies).mean(-2)
            if gradient is not None:
                gradient = (gradient.unflatten(-2, copies) @ group).mean(-3)
            if hessian is not None:
                hessian = (group.mT[:, None] @ hessian.unflatten(-3, copies) @ group[:, None]).mean(
                    -4
                )
        return Jet(
            beta * value,
            None if gradient is None else beta[..., None] * gradient,
            None if hessian is None else beta[..., None, None] * hessian,
        )


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """Return a tensor without its graph on the device of `like`, and if it is real in its dtype."""
    # MPS can hold no float64, not even on the way.
    tensor = tensor.detach().cpu() if tensor.is_mps else tensor.detach()
    return (tensor.to(like.dtype) if tensor.is_floating_point() else tensor).to(like.device)


def round_network(dim: int, like: Tensor) -> SublinearNet:
    """Return the Euclidean norm: with all weights 0 a network is exactly round."""
    return SublinearNet.from_weights(like.new_zeros(2, dim), 1 / math.log(2))
