"""What gauge and support bodies have in common."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from convexnet.bodies import meshing
from convexnet.bodies.duality import polar_jet
from convexnet.bodies.faces import Faces
from convexnet.bodies.inspection import measured_sharpness
from convexnet.bodies.layer import conic
from convexnet.bodies.layer.halfspaces import enclosing_planes
from convexnet.bodies.layer.oracles import Oracles
from convexnet.bodies.layer.projection import displacement
from convexnet.bodies.layer.rows import Rows
from convexnet.bodies.layer.sampling import uniform_points
from convexnet.bodies.meridian import Meridian
from convexnet.bodies.own_networks import arrays_of
from convexnet.bodies.surface import Surface
from convexnet.errors import Inadmissible, InputError
from convexnet.io.meshes import mesh_suffixes
from convexnet.io.shapes import format_of, write_archive
from convexnet.networks.jet import Jet, jet_of
from convexnet.networks.modules import group_of
from convexnet.networks.sublinear import SublinearNet, converted
from convexnet.networks.transforms import extreme
from convexnet.quadrature.rule import Rule, array, unit
from convexnet.quadrature.sphere import default_nodes, unseen_rule
from convexnet.settings import FilePath, check_value

_CLASSES: dict[tuple[str, bool], type[Body]] = {}
"""The subclass of `Body` for each pair of `kind` and `is_polytope`."""


class Body(nn.Module):
    """The convex body center + transform · K, where `network` is K's gauge or support function.

    `network` is a `SublinearNet`, or any sublinear module from (n, d) to (n,), for which `dim` is
    needed. Boundary quantities take unit vectors u (n, d) of the reference sphere, and refer to
    the boundary point `body(u)`. Everything is differentiable in the parameters. A network at its
    sharp limit gives a `Polytope` of the same kind.

    A batch of networks, centres (b, d) or transforms (b, d, d) makes a batch of bodies. Its
    `gauge`, `support`, `contains`, `project` and `distance` take points (n, d) for all members, or
    (b, n, d).

    Args:
        network: A `SublinearNet`, or any sublinear module from (n, d) to (n,).
        center: The centre (d,); by default the origin.
        transform: An invertible matrix (d, d); by default the identity.
        dim: The dimension, which only a module of your own needs.

    Raises:
        InputError: If the network, the centre and the transform do not fit together.

    Example:
        >>> square = cn.hull_of([(0, 0), (2, 0), (2, 2), (0, 2)])
        >>> square.contains([[1.0, 1.0], [3.0, 1.0]]).tolist()
        [True, False]
    """

    kind: ClassVar[str] = ""
    is_polytope: ClassVar[bool] = False
    center: Tensor
    transform: Tensor
    derived: dict[str, Tensor] | None = None
    """A cache of the transform's inverse and determinant. Only a body that lives for one evaluation
    has one."""

    def __init_subclass__(cls) -> None:
        _CLASSES.setdefault((cls.kind, cls.is_polytope), cls)

    def __new__(cls, network: Any = None, *frame: Any, **keys: Any) -> Self:
        at_limit = isinstance(network, SublinearNet) and network.is_polytope
        sharp = _CLASSES[cls.kind, True] if at_limit else cls
        return super().__new__(sharp if issubclass(sharp, cls) else cls)

    def __init__(
        self,
        network: Any,
        center: Tensor | None = None,
        transform: Tensor | None = None,
        *,
        dim: int | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        if center is None or transform is None:
            held = [t for t in (center, transform) if t is not None]
            dim = dim or (held[0].shape[-1] if held else getattr(network, "dim", None))
            if dim is None:
                raise InputError("cannot tell this network's dimension; pass dim=... to the body")
            if isinstance(network, nn.Module):
                held += [*network.parameters(), *network.buffers()]
            like = held[0] if held else torch.zeros((), dtype=torch.float64, device="cpu")
            ones = torch.ones(dim, dtype=like.dtype, device=like.device)
            center = 0 * ones if center is None else center
            transform = ones.diag() if transform is None else transform
        for name, tensor in (("center", center), ("transform", transform)):
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self.register_buffer(name, tensor)

    @property
    def dim(self) -> int:
        return self.center.shape[-1]

    @property
    def inverse_transform(self) -> Tensor:
        """The inverse of `transform`. Unlike `inv`, `inv_ex` does not make a GPU wait while its
        status is read."""
        return self._of_transform("inverse", lambda matrix: torch.linalg.inv_ex(matrix)[0])

    @property
    def determinant(self) -> Tensor:
        """The factor by which the transform changes volumes."""
        return self._of_transform("determinant", lambda matrix: torch.linalg.det(matrix).abs())

    def _of_transform(self, name: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        kept = self.derived if torch.is_grad_enabled() else None
        if kept is None:
            return function(self.transform)
        if name not in kept:
            kept[name] = function(self.transform)
        return kept[name]

    @property
    def has_own_network(self) -> bool:
        """Whether the network is a user's, of which only its values are known."""
        return not isinstance(self.network, SublinearNet)

    @property
    def sharpness(self) -> float:
        """Edges are rounded over an angle of about its inverse."""
        if self.has_own_network:
            return measured_sharpness(self.network, self.center)
        return self.network.sharpness

    @property
    def faces(self) -> Faces | None:
        """The exact geometry about the centre, for a kind of body that has one."""
        return None

    @property
    def meridian(self) -> Meridian | None:
        """The exact geometry about the centre, for a body of revolution that has one."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether it is an exact form, whose geometric functionals are closed forms."""
        return self.faces is not None or self.meridian is not None

    def replace(
        self, network: Any = None, center: Tensor | None = None, transform: Tensor | None = None
    ) -> Body:
        """Return a body of the same kind with some parts replaced."""
        return body_of(
            self.kind,
            self.network if network is None else network,
            self.center if center is None else center,
            self.transform if transform is None else transform,
        )

    def scaled(self, factor: Tensor | float) -> Body:
        """Return the body dilated about its centre."""
        return self.replace(transform=self.transform * factor)

    def jet(self, u: Tensor, order: int) -> Jet:
        """Return the network's jet, and refuse one that is not positive."""
        jet = jet_of(self.network, u, order)
        if not extreme(jet.value > 0, torch.all):
            raise Inadmissible(
                f"the {self.kind} function is not positive, so it describes no bounded body "
                "around its centre; use more units, spread over all directions"
            )
        return jet

    def _vectors(self, given: Any) -> Tensor:
        """Return a list, array or tensor (..., d) on the body's device and in its dtype."""
        if isinstance(given, np.ndarray):
            given = given.copy()  # PyTorch takes no reversed view, and warns of a read-only one.
        try:
            x = torch.as_tensor(given, dtype=self.center.dtype, device=self.center.device)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a {self.dim}D body takes rows of {self.dim} numbers ({error})"
            ) from None
        if x.shape[-1:] != (self.dim,):
            raise InputError(f"a {self.dim}D body takes rows of {self.dim}, not {tuple(x.shape)}")
        return x

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of a batch of bodies; empty for a single one."""
        shapes = [self.center.shape[:-1], self.transform.shape[:-2]]
        if isinstance(self.network, SublinearNet):
            shapes += [self.network.weight.shape[:-2], self.network.log_beta.shape]
        return torch.broadcast_shapes(*shapes) if any(shapes) else torch.Size()

    def _rows(self, given: Any) -> tuple[Tensor, torch.Size]:
        """Return vectors as rows (n, d), or for a batch as (..., n, d), and the shape of a result
        with a number for each."""
        x, batch = self._vectors(given), self.batch_shape
        if not batch:
            return x.reshape(-1, self.dim), x.shape[:-1]
        try:
            leading = torch.broadcast_shapes(batch, x.shape[:-2])
        except RuntimeError:
            raise InputError(
                f"a batch {tuple(batch)} of bodies takes points (n, {self.dim}) for all, or "
                f"{(*batch, 'n', self.dim)} with n for each, not {tuple(x.shape)}".replace("'", "")
            ) from None
        return torch.atleast_2d(x), leading + x.shape[-2:-1]

    def _directions(self, given: Any) -> Tensor:
        """Return unit vectors (n, d). They are normalised after the conversion, since a unit vector
        in float32 does not have the length 1 in float64."""
        return directions_of(self._vectors(given))

    def forward(self, x: Tensor) -> Tensor:
        """Map points (..., d) of the unit ball to the body."""
        self.require_single("the map from the ball")
        x = self._vectors(x)
        length = x.norm(dim=-1, keepdim=True)
        u = directions_of(x)
        return self.center + length * self.frame(u, self.jet(u, 1))[0].view_as(x)

    def normals(self, u: Tensor) -> Tensor:
        """Return outward unit normals (n, d)."""
        u = self._directions(u)
        return self.frame(u, self.jet(u, 1))[1]

    def principal_curvatures(self, u: Tensor) -> Tensor:
        """Return the eigenvalues (n, d − 1) of the Weingarten map, in rising order."""
        return torch.linalg.eigvalsh(self.weingarten(u))

    def mean_curvature(self, u: Tensor) -> Tensor:
        """Return the mean (n,) of the principal curvatures."""
        return self.weingarten(u).diagonal(dim1=-2, dim2=-1).mean(-1)

    def gauss_curvature(self, u: Tensor) -> Tensor:
        """Return the product (n,) of the principal curvatures."""
        return torch.linalg.det(self.weingarten(u))

    def surface(self, rule: Rule | None = None) -> Surface:
        """Sample the boundary: at the nodes of `rule`, or finely."""
        if rule is None:
            rule = self.fine_rule()
            if not self.resolved_by(rule):
                rays = unseen_rule(self.dim, default_nodes(self.dim), self.center)
                return self.radial_surface(rays)
        return self.surface_from(rule, self.jet(rule.nodes, self.surface_order))

    def radial_surface(self, rule: Rule, gauge: Jet | None = None) -> Surface:
        """Sample the boundary along the rays of the nodes, which needs no curvature.

        With g the gauge, the cone element is g⁻ᵈ and the area element |∇g| g⁻ᵈ.
        """
        gauge = gauge or self.reference_gauge(rule.nodes, 1)
        offsets = (rule.nodes / gauge.value[..., None]) @ self.transform.mT
        gradient = gauge.gradient @ self.inverse_transform
        slope = gradient.norm(dim=-1)
        cone = self.determinant[..., None] * gauge.value**-self.dim
        return Surface(rule, self.center, offsets, gradient / slope[..., None], cone * slope, cone)

    def resolved_by(self, rule: Rule) -> bool:
        """Tell whether `surface_from` can be trusted at these nodes."""
        return True

    def resolving_nodes(self) -> int:
        """Return the number of nodes on the sphere that would resolve the rounded edges."""
        return int(8 * self.sharpness) ** (self.dim - 1)

    def fine_nodes(self) -> int:
        """Return the size of a rule that resolves the body's edges, within a limit."""
        count = default_nodes(self.dim)
        most = count * (64 if self.dim == 2 else 8 if self.dim == 3 else 2)
        return min(max(count, self.resolving_nodes()), most)

    def fine_rule(self, variant: int = 0) -> Rule:
        return unseen_rule(self.dim, self.fine_nodes(), self.center, variant)

    def volume(self, rule: Rule | None = None) -> Tensor:
        return self.surface(rule).volume

    def perimeter(self, rule: Rule | None = None) -> Tensor:
        """Return the measure of the boundary: the surface area in space."""
        return self.surface(rule).perimeter

    def centroid(self, rule: Rule | None = None) -> Tensor:
        return self.center + self.surface(rule).centroid_offset

    def integrate(
        self, function: Callable[[Tensor], Tensor], rule: Rule | None = None, radial: int = 16
    ) -> Tensor:
        """Integrate a function from points (n, d) to values (n,) over the body."""
        return self.surface(rule).integrate_inside(function, radial)

    def integrate_boundary(
        self, function: Callable[[Tensor], Tensor], rule: Rule | None = None
    ) -> Tensor:
        """Integrate a function from points (n, d) to values (n,) over the boundary."""
        surface = self.surface(rule)
        return surface.rule.integrate(function(surface.points) * surface.area)

    def gauge(self, points: Tensor | np.ndarray) -> Tensor:
        """Return the gauge about the centre at points (..., d): 1 on the boundary."""
        rows, shape = self._rows(points)
        x = (rows - self.center[..., None, :]) @ self.inverse_transform.mT
        return (x.norm(dim=-1) * self.reference_gauge(_rays(x), 0).value).reshape(shape)

    def support(self, directions: Tensor | np.ndarray) -> Tensor:
        """Return the largest x · direction over the body, for directions (..., d)."""
        rows, shape = self._rows(directions)
        n = rows @ self.transform
        # Without its largest entry, the square of a tiny or a huge direction stays in range.
        largest = n.detach().abs().amax(-1).clamp_min(torch.finfo(n.dtype).tiny)
        n = n / largest[..., None]
        reach = largest * n.norm(dim=-1) * self.reference_support(_rays(n), 0).value
        return ((rows @ self.center[..., None])[..., 0] + reach).reshape(shape)

    @torch.no_grad()
    def contains(self, points: Tensor | np.ndarray, tolerance: float | None = None) -> Tensor:
        """Tell where the gauge is at most 1 + `tolerance`, by default that of rounding."""
        if tolerance is None:
            tolerance = max(1e-12, 10 * torch.finfo(self.center.dtype).eps)
        return self.gauge(points) <= 1 + tolerance

    def project(self, points: Tensor | np.ndarray) -> Tensor:
        """Return the nearest points of the body to points (..., d); one inside stays as it is. The
        first derivatives, in the points and in the body, are exact."""
        rows, shape = self._rows(points)
        return (rows + self._displacement(rows)).reshape(*shape, self.dim)

    def distance(self, points: Tensor | np.ndarray) -> Tensor:
        """Return the Euclidean distances (...,) of points (..., d) from the body: 0 inside."""
        rows, shape = self._rows(points)
        return self._displacement(rows).norm(dim=-1).reshape(shape)

    def _displacement(self, rows: Tensor) -> Tensor:
        """Return the nearest points minus the given ones."""
        if not extreme(rows.isfinite(), torch.all):
            raise InputError(
                "some points are not finite, and have no nearest point; leave them out"
            )
        matrix = self.inverse_transform.mT if self._by_gauge else self.transform
        return displacement(self.network, self._by_gauge, matrix, rows - self.center[..., None, :])

    @torch.no_grad()
    def sample(self, count: int, seed: int | None = None) -> Tensor:
        """Return points (count, d) that are uniform in the body, without a gradient.

        Without a `seed`, one is drawn from PyTorch's generator, which `torch.manual_seed` fixes.
        """
        check_value("count", count, "int", {"least": 1})
        check_value("seed", seed, "int | None", {"least": 0})
        random = np.random.default_rng(
            int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        )
        points = uniform_points(self.oracles("sample"), count, random)
        return self.center + converted(points, self.center) @ self.transform.mT

    @torch.inference_mode(False)
    @torch.no_grad()
    def halfspaces(self, count: int) -> tuple[Tensor, Tensor]:
        """Return (A, b) of at most `count` half-spaces A x ≤ b, with unit rows, that touch the body
        and enclose it tightly. A polytope with so few facets gets exactly those."""
        check_value("count", count, "int", {})
        if count <= self.dim:
            raise InputError(
                f"{count} half-spaces enclose no body in {self.dim}D; ask for over {self.dim}"
            )
        planes = converted(enclosing_planes(self.oracles("halfspaces"), count), self.center)
        planes = planes @ self.inverse_transform
        lengths = planes.norm(dim=1)
        return planes / lengths[:, None], (1 + planes @ self.center) / lengths

    def constraints(self, x: Any) -> list[Any]:
        """Return CVXPY constraints that say exactly that x is in the body. The expression x is a
        point (d,), or has a point in each row. This needs the extra `cvxpy`."""
        self.require_single("constraints")
        cp = conic.cvxpy()
        x = x if isinstance(x, cp.Expression) else cp.Constant(array(self._vectors(x)))
        if x.shape[-1:] != (self.dim,) or x.ndim > 2:
            raise InputError(f"a {self.dim}D body takes rows of {self.dim}, not {x.shape}")
        inverse, center = np.linalg.inv(array(self.transform)), array(self.center)
        points = [x] if x.ndim == 1 else [x[row] for row in range(x.shape[0])]
        return [each for point in points for each in self._conic_form(inverse @ (point - center))]

    def _conic_form(self, w: Any) -> list[Any]:
        """Return the constraints that say that w is in K."""
        if self.has_own_network:
            raise InputError(
                "a network of your own has no known conic form; use A, b = body.halfspaces(n), "
                "which enclose the body"
            )
        return conic.in_network_body(self.network, self._by_gauge, w)

    @property
    def _by_gauge(self) -> bool:
        return self.polar_kind == "support"

    def require_single(self, name: str) -> None:
        """Refuse a batch for what `name` does."""
        if self.batch_shape:
            raise InputError(f"{name} takes one body, and this is a batch; make one of each member")

    def oracles(self, purpose: str) -> Oracles:
        """Return K without a graph, for a loop that serves this `purpose`. The built-in network
        comes in float64."""
        self.require_single(purpose)
        network, like = self.network, self.center
        if isinstance(network, SublinearNet):
            like = (like.cpu() if like.is_mps else like).double()
            network = network.like(like)
        return Oracles(Rows(network, like.new_ones(self.dim).diag()), self._by_gauge)

    def polar(self) -> Body:
        """Return the polar body about the centre. It shares this body's network."""
        return body_of(self.polar_kind, self.network, self.center, self.inverse_transform.mT)

    def mesh(self, vertices: int | None = None) -> meshing.Mesh:
        """Return a watertight convex mesh with its vertices on the boundary (d = 2, 3)."""
        if self.dim > 3:
            raise InputError(f"a mesh needs a body of dimension 2 or 3, not {self.dim}")
        sandwich = self.sandwich(vertices or (4096 if self.dim == 2 else 8000))
        return sandwich.mesh(array(self.center), array(self.transform))

    def bounds(self, count: int = 20_000) -> dict[str, tuple[float, float]]:
        """Return lower and upper bounds on volume, perimeter and polar volume (d = 2, 3)."""
        return self.sandwich(count).bounds(array(self.transform))

    @torch.no_grad()
    def sandwich(self, count: int) -> meshing.Sandwich:
        """Return about `count` points on K and on its polar."""

        def function(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            jet = self.jet(self.center.new_tensor(directions), 1)
            return array(jet.value), array(jet.gradient)

        directions, radial, tangent = meshing.refined(function, self.dim, count)
        inner, dual = (tangent, radial) if self.by_normals else (radial, tangent)
        return meshing.Sandwich(directions, inner, dual)

    def arrays(self) -> dict[str, Any]:
        """Return the arrays of `shape.npz`. Tied units are written out in full; their mean over the
        group is then p itself."""
        tensors = {"group": self.group, "transform": self.transform, "center": self.center}
        own = arrays_of(self.network, self.center) if self.has_own_network else {}
        if not own:
            tensors = {"weight": self.network.units, "beta": self.network.beta} | tensors
        return {"kind": np.array(self.kind)} | {name: array(x) for name, x in tensors.items()} | own

    def save(self, path: FilePath) -> None:
        """Write `shape.npz`; `convexnet.load` reads it."""
        self.require_single("save")
        if Path(path).suffix.lower() in (*mesh_suffixes(2), *mesh_suffixes(3), ".dxf"):
            raise InputError(
                f"save writes a .npz, and not {path}; for other programs use body.mesh().save, "
                "or convexnet measure --export"
            )
        arrays = self.arrays()
        write_archive(path, arrays, format_of(arrays))

    def dual_jet(self, u: Tensor, order: int) -> Jet:
        """Return the jet of the network's polar function, up to order 1."""
        return polar_jet(self.network, u, order)

    @property
    def group(self) -> Tensor:
        """The symmetries (g, d, d) that the network has by construction."""
        group = group_of(self.network)
        return self.center.new_ones(self.dim).diag()[None] if group is None else group

    # What each kind of body supplies.

    polar_kind: ClassVar[str]
    surface_order: ClassVar[int]
    """The order of the jet that `surface_from` needs."""
    by_normals: ClassVar[bool]
    """Whether the reference sphere is that of the normals, which then vary smoothly."""

    def frame(self, u: Tensor, jet: Jet) -> tuple[Tensor, Tensor]:
        """Return the boundary points relative to the centre, and the unit normals."""
        raise NotImplementedError

    def surface_from(self, rule: Rule, jet: Jet) -> Surface:
        """Sample the boundary, given the network's jet at the nodes of `rule`."""
        raise NotImplementedError

    def jacobian(self, x: Tensor) -> Tensor:
        """Return Dφ (n, d, d) of the map from the ball; it depends on the direction of x alone."""
        raise NotImplementedError

    def weingarten(self, u: Tensor, jet: Jet | None = None) -> Tensor:
        """Return the Weingarten map (n, d − 1, d − 1) in the frame `tangent_basis(normals)`."""
        raise NotImplementedError

    def reference_gauge(self, u: Tensor, order: int) -> Jet:
        """Return the jet of K's gauge function, up to order 1."""
        raise NotImplementedError

    def reference_support(self, u: Tensor, order: int) -> Jet:
        """Return the jet of K's support function, up to order 1."""
        raise NotImplementedError


def body_of(
    kind: str, network: Any, center: Tensor | None = None, transform: Tensor | None = None
) -> Body:
    """Return the `gauge` or the `support` body of a network."""
    return _CLASSES[kind, False](network, center, transform)


def directions_of(x: Tensor) -> Tensor:
    """Return unit vectors (n, d) for points (..., d); any direction serves for the origin."""
    return _rays(x.reshape(-1, x.shape[-1]))


def _rays(x: Tensor) -> Tensor:
    return unit(torch.where((x == 0).all(-1, keepdim=True), 1.0, x))
