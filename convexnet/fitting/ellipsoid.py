"""The smallest model of a fit: a network whose units coincide, in a frame that is trained."""

import math

from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.networks.sublinear import SublinearNet

_APART = 1e-7
"""Units that differ by less than this count as equal: only rounding has parted them."""


def ball_in(body: Body, center: Tensor, transform: Tensor) -> Body:
    """Return the unit ball in this frame, with the kind and the symmetry of `body`."""
    group = body.group
    weight = center.new_zeros(math.ceil((body.dim + 1) / len(group)), body.dim)
    network = SublinearNet.from_weights(weight, 1 / math.log(len(weight) * len(group)), group, True)
    return body.replace(network, center, transform)


def is_ellipsoid(body: Body) -> bool:
    """Tell whether all units coincide, which makes the body an ellipsoid. Equal units get equal
    gradients, so such a network cannot change its own axes."""
    if not isinstance(body.network, SublinearNet):
        return False
    units = body.network.units.detach()
    return bool((units - units[0]).abs().max() < _APART)
