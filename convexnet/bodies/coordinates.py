"""A body as a function of one flat vector, which is all that an optimiser sees."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.networks.jacobian import module_jacobian, residual_jacobian
from convexnet.networks.jet import Jet
from convexnet.networks.modules import Bound, trained_parameters
from convexnet.networks.sublinear import SublinearNet
from convexnet.quadrature.rule import array


class Coordinates:
    """A map from flat vectors to the bodies near `body`. The vector `start` gives `body` itself.

    A network's coordinates are V = βW and log β. V holds the facets or vertices of the shape and β
    only rounds its edges, so sharpening is a move along one axis. With `stretch` the transform may
    change at constant determinant, with `scale` its size, and with `shift` the centre. `turn`
    lets the stretch include rotations.

    Args:
        body: The body near which the coordinates hold.
        stretch: Whether the transform may change at constant determinant.
        scale: Whether the size may change.
        shift: Whether the centre may move.
        turn: Whether the stretch includes rotations.

    Example:
        >>> coordinates = cn.Coordinates(cn.GaugeBody(cn.SublinearNet(2, units=5)), shift=True)
        >>> len(coordinates.start)
        13
    """

    def __init__(
        self,
        body: Body,
        *,
        stretch: bool = False,
        scale: bool = False,
        shift: bool = False,
        turn: bool = False,
    ) -> None:
        body = detached(body)
        self.origin, self.turn, network, dim = body, turn, body.network, body.dim
        if isinstance(network, SublinearNet):
            own = [(network.beta[..., None, None] * network.weight).mT, network.log_beta[..., None]]
        else:
            own = list(trained_parameters(network).values())
        self.batch = own[-1].shape[:-1] if isinstance(network, SublinearNet) else torch.Size()
        extra = [dim * dim if stretch else 0, 1 if scale else 0, dim if shift else 0]
        parts = own + [body.center.new_zeros(*self.batch, size) for size in extra]
        self.shapes = [part.shape for part in parts]
        self.own = sum(part.numel() for part in own)
        """How many of the coordinates, the first ones, are the network's."""
        self.start = torch.cat([part.detach().flatten() for part in parts])

    def __call__(self, x: Tensor) -> Body:
        pieces = x.split([shape.numel() for shape in self.shapes])
        *own, stretch, scale, shift = map(Tensor.reshape, pieces, self.shapes)
        body = self.origin
        center, transform = body.center.detach(), body.transform.detach()
        if shift.numel():
            center = center + (transform @ shift[..., None])[..., 0]
        if stretch.numel():
            transform = transform @ self._stretch(stretch.unflatten(-1, (body.dim, body.dim)))
        if scale.numel():
            transform = transform * scale.exp()[..., None]
        body = body.replace(self._network(own), center, transform)
        body.derived = {} if x.requires_grad else None
        return body

    def _stretch(self, matrix: Tensor) -> Tensor:
        """Return the exponential of the traceless part that commutes with the symmetries."""
        group = self.origin.group
        matrix = matrix if self.turn else (matrix + matrix.mT) / 2
        if len(group) > 1:
            matrix = (group @ matrix[..., None, :, :] @ group.mT).mean(-3)
        if not self.turn:
            return _SymmetricStretch.apply(matrix)
        trace = matrix.diagonal(dim1=-2, dim2=-1).mean(-1)
        return torch.linalg.matrix_exp(matrix) * (-trace).exp()[..., None, None]

    def _network(self, own: list[Tensor]) -> Callable[[Tensor], Tensor]:
        network = self.origin.network
        if isinstance(network, SublinearNet):
            beta = own[1].exp()
            weight = own[0].mT / beta[..., None]
            return SublinearNet.from_weights(weight, beta[..., 0], network.group, network.tied)
        return Bound(network, dict(zip(trained_parameters(network), own, strict=True)))

    def jacobian(
        self, network: Any, u: Tensor, order: int, residual: Callable[[Jet], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """Return pointwise residuals and their Jacobian in the network's coordinates."""
        if isinstance(network, Bound):
            return module_jacobian(network, u, order, residual)
        values, by_weight, by_log_beta = residual_jacobian(network, u, order, residual)
        by_weight = by_weight.flatten(1)
        rows = by_weight.new_empty(len(u), by_weight.shape[1] + 1)
        torch.div(by_weight, network.beta, out=rows[:, :-1])
        rows[:, -1] = by_log_beta - by_weight @ network.weight.mT.flatten()
        return values, rows


class _SymmetricStretch(torch.autograd.Function):
    """exp(A − mean eigenvalue) in A's own axes, where the derivative is a divided difference of the
    exponential. `matrix_exp` would take a sixth of a small evaluation."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        values, ctx.axes = np.linalg.eigh(np.nan_to_num(array(matrix)))
        ctx.values = values - values.mean(-1, keepdims=True)
        return matrix.new_tensor(ctx.axes * np.exp(ctx.values)[..., None, :] @ ctx.axes.mT)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        rows, columns, axes = ctx.values[..., None], ctx.values[..., None, :], ctx.axes
        half = np.abs(rows - columns) / 2 + 1e-30
        inner = axes.mT @ array(upstream) @ axes * np.exp((rows + columns) / 2)
        inner *= np.sinh(half) / half
        inner -= np.eye(axes.shape[-1]) * inner.diagonal(0, -2, -1).mean(-1)[..., None, None]
        return upstream.new_tensor(axes @ inner @ axes.mT)


def detached(body: Body) -> Body:
    """Return the body with a user's module, if it has one, as an ordinary module again."""
    return body.replace(body.network.plain()) if isinstance(body.network, Bound) else body
