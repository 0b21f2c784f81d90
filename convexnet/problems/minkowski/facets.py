"""Find the polytope with given facet normals and areas: the sharp limit of a gauge network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from convexnet.bodies.body import Body
from convexnet.bodies.gauge import GaugeBody
from convexnet.bodies.hull import hull
from convexnet.bodies.meshing import Mesh
from convexnet.errors import Inadmissible, InputError
from convexnet.io.facets import read_facets
from convexnet.networks.sublinear import POLYTOPE_SHARPNESS, SublinearNet
from convexnet.problems.minkowski import measure
from convexnet.problems.minkowski.newton import DampedNewton, FacetAreas, areas_of
from convexnet.problems.minkowski.problem import Minkowski
from convexnet.problems.picture import Panel
from convexnet.quadrature.rule import array
from convexnet.search.setup import Setup
from convexnet.search.stage import Estimate, Level, Stage

_SMALL_DEFECT = 1e-3
"""A closing defect up to this size is corrected even without `project`."""


@dataclass
class PrescribedFacets(Minkowski):
    """The Minkowski problem for a polytope whose facet normals and areas are given in a file."""

    solves: ClassVar[str] = "data"
    builtin_only = "facet data gives a polytope"
    parametrizations: ClassVar[tuple[str, ...]] = ("gauge",)
    optimizers: ClassVar[tuple[str, ...]] = ("lm",)
    label: ClassVar[str] = "L1 relative facet-area error"
    most_refinements: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        assert self.data is not None
        normals, areas, self.notes, *_ = read_facets(self.data, self.columns, self.decimal)
        dim = normals.shape[1]
        if dim > 3 or self.dim not in (None, dim):
            raise InputError(
                f"{self.data} holds normals of dimension {dim}; facet data must be 2D or 3D, "
                "and match problem.dim if that is set; choose other problem.columns"
            )
        self.dim, self.goal = dim, self.accuracy or 1e-9
        if not areas.all():
            self.notes.append(f"left out {np.sum(areas == 0)} facet(s) of zero area")
        self.normals, self.given = _merged(normals[areas > 0], areas[areas > 0])
        if len(self.given) < np.sum(areas > 0):
            self.notes.append(f"merged {np.sum(areas > 0) - len(self.given)} repeated normal(s)")
        self._refuse_half_space()
        self.defect = measure.closing_defect(self.normals, self.given)
        if not self.project:
            measure.refuse_open(self.defect, _SMALL_DEFECT, str(self.data))
        self.areas = self.given * np.exp(
            -self.normals @ measure.closing_tilt(self.normals, self.given)
        )
        self.correction = float(np.abs(self.areas - self.given).sum() / self.given.sum())
        if self.correction > 1e-10:
            self.notes.append(
                f"corrected a closing defect of {self.defect:.3g} by changing the areas by "
                f"{self.correction:.3g} (L1); the value is measured against the corrected areas"
            )
        # The solver works on K = T⁻¹ · body, whose surface is isotropic and about a unit ball's.
        frame = measure.isotropic_frame(self.normals, self.areas)
        vectors = self.normals @ frame
        self.stretch = np.linalg.norm(vectors, axis=1)
        total = self.areas @ self.stretch / (2 * np.pi * (dim - 1))
        self.transform = frame * total ** (1 / (dim - 1))
        self.frame_normals = vectors / self.stretch[:, None]
        self.frame_areas = self.areas * self.stretch / total

    def _refuse_half_space(self) -> None:
        try:
            enclosed = len(self.normals) and hull(self.normals).equations[:, -1].max() < -1e-12
        except Inadmissible:
            enclosed = False
        if not enclosed:
            raise InputError(
                f"the normals in {self.data} lie within a half-space, so they bound no body; "
                "add the facets of the missing side"
            )

    def unused(self) -> dict[str, str]:
        keys = ("quadrature", "parametrization.units", "parametrization.symmetrize", "restarts")
        reason = "facet data is solved exactly, by Newton's method with one unit for each facet"
        return dict.fromkeys((*keys, "optimizer.damping", "optimizer.tolerance"), reason)

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        """The solution is unique, so it has the symmetries of the data without being told."""
        from scipy.spatial import KDTree

        for element in () if requested is None else requested:
            distance, image = KDTree(self.normals).query(self.normals @ element)
            if distance.max() > 1e-5 or not np.allclose(self.areas[image], self.areas, 1e-4, 0):
                raise InputError(f"{self.data} does not have this symmetry; use symmetry=none")
        return np.eye(self.dimension)[None]

    def _body(self, heights: Tensor) -> Body:
        """Return the polytope whose facets have these distances from the origin, in the frame."""
        weight = POLYTOPE_SHARPNESS * heights.new_tensor(self.frame_normals) / heights[:, None]
        network = SublinearNet.from_weights(weight, 1 / POLYTOPE_SHARPNESS)
        return GaugeBody(network, transform=heights.new_tensor(self.transform))

    def start(self, setup: Setup, seed: int) -> Body:
        return self._body(setup.exact.new_ones(len(self.areas)))

    def adopt(self, body: Body, setup: Setup) -> Body:
        """Circumscribe the shape, thickened if need be until it touches every plane in a facet."""
        directions = body.center.new_tensor(self.normals)
        heights = array(body.support(directions) - directions @ body.center) / self.stretch
        heights = heights / np.linalg.det(self.transform) ** (1 / body.dim)
        areas = areas_of(self.frame_normals, heights).areas
        if (areas < 1e-3 * self.frame_areas).any():
            heights = heights / heights.mean() + 0.3
        return self._body(setup.exact.new_tensor(heights))

    def stage(self, body: Body, setup: Setup, level: Level) -> Stage:
        objective = FacetAreas(self.frame_normals, self.frame_areas, 1 / self.stretch)
        heights = 1 / (body.network.beta * body.network.weight).norm(dim=1)
        start = heights.to(setup.exact.device).double()
        ratio = self.frame_areas.sum() / objective.at(start).areas.sum()
        return Stage(
            objective,
            start * ratio ** (1 / (body.dim - 1)),
            self._body,
            objective.value,
            lambda iterate: {"value": iterate.loss},
            steps=2000,
            goal=self.accuracy or 1e-14,
            method=DampedNewton(),
        )

    def finish(self, body: Body, setup: Setup) -> Body:
        """Put the centroid at the origin."""
        return body.replace(center=-body.surface().centroid_offset)

    def _mesh_areas(self, body: Body, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """Sum the mesh's simplices by the given normal that is nearest to their own."""
        from scipy.spatial import KDTree

        edges = mesh.vertices[mesh.faces[:, 1:]] - mesh.vertices[mesh.faces[:, :1]]
        vectors = (
            edges[:, 0, ::-1] * [1, -1] if body.dim == 2 else np.cross(*edges.swapaxes(0, 1)) / 2
        )
        turned = vectors @ self.transform
        turned /= np.maximum(np.linalg.norm(turned, axis=1, keepdims=True), 1e-300)
        facet = KDTree(self.frame_normals).query(turned)[1]
        return np.bincount(facet, np.linalg.norm(vectors, axis=1), len(self.areas)), facet

    def check(self, body: Body, setup: Setup, level: Level) -> Estimate:
        """Measure the exported mesh, which shares no formula with Newton's areas."""
        areas = self._mesh_areas(body, body.mesh())[0]
        value = float(np.abs(areas - self.areas).sum() / self.areas.sum())
        heights = 1 / array(body.network.beta * body.network.weight.norm(dim=1))
        newton = FacetAreas(self.frame_normals, self.frame_areas, 1 / self.stretch)
        error = abs(value - newton.error(areas_of(self.frame_normals, heights)))
        metrics = {
            "facets": len(areas),
            "volume": float(body.volume()),
            "area" if body.dim == 3 else "perimeter": float(areas.sum()),
            "closing_defect": self.defect,
            "area_correction": self.correction,
            "error_against_file": float(np.abs(areas - self.given).sum() / self.given.sum()),
        }
        return Estimate(value, error, metrics, notes=self.notes)

    def tolerance(self, value: float, setup: Setup) -> float:
        return max(1e-9, 1e-3 * value)

    def shortfall(self, estimate: Estimate) -> str | None:
        if estimate.value <= max(self.goal, 1e-9):
            return None
        return "Newton's method stopped early; merge normals that nearly coincide"

    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        mesh = body.mesh()
        areas, facet = self._mesh_areas(body, mesh)
        errors = np.log10(np.maximum(np.abs(areas / self.areas - 1), 1e-16))
        size = "area" if body.dim == 3 else "length"
        return [
            Panel(
                f"Prescribed facet {size}",
                mesh,
                f"log₁₀ {size}",
                np.log10(self.areas)[facet],
                on_faces=True,
            ),
            Panel(
                "Relative error", mesh, f"log₁₀ relative {size} error", errors[facet], on_faces=True
            ),
        ]


def _merged(normals: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the facets whose normals agree to seven digits, as a triangulated facet's do."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not len(areas):
        return normals, areas
    pairs = KDTree(normals).query_pairs(1e-7, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(areas), len(areas)))
    facet = connected_components(links, directed=False)[1]
    sums = np.column_stack([np.bincount(facet, areas * column) for column in normals.T])
    return sums / np.linalg.norm(sums, axis=1, keepdims=True), np.bincount(facet, areas)
