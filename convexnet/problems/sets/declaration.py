"""What the problems on samples share: their table's keys, and the picture of the set's shadows."""

from __future__ import annotations

import itertools
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.meshing import Mesh
from convexnet.errors import InputError
from convexnet.io.found import listed
from convexnet.io.samples import Samples, read_samples
from convexnet.problems.declaration import Declaration
from convexnet.problems.picture import Panel
from convexnet.quadrature.rule import array
from convexnet.quadrature.sphere import trapezoid
from convexnet.search.setup import Setup
from convexnet.settings import Array, FilePath, setting

_MOST_PANELS, _DIRECTIONS, _MOST_DOTS = 15, 120, 2000


@dataclass
class SetProblem(Declaration):
    """The base class of problems whose `data` are samples: a table, an array or a data frame."""

    parametrizations: ClassVar[tuple[str, ...]] = ("gauge",)
    optimizers: ClassVar[tuple[str, ...]] = ("adam",)
    training_label: ClassVar[str] = "rough, on training batches"

    data: FilePath | Array | None = None
    _: KW_ONLY
    columns: list[Any] | None = None
    decimal: str | None = setting(None, among=("point", "comma"))
    skip_nan: bool = False

    def read(self, **labelling: Any) -> Samples:
        if self.data is None:
            raise InputError(f"problem={self.name} needs samples; give a table as problem.data")
        self.samples = read_samples(
            self.data, self.columns, self.decimal, self.skip_nan, **labelling
        )
        return self.samples

    @property
    def dimension(self) -> int:
        return self.samples.points.shape[1]

    def unused(self) -> dict[str, str]:
        return {
            "quadrature": "a set is measured by random rays",
            "init": "a start may have seen the rows that test the set",
            "symmetry": "a set takes its form from the samples",
            "parametrization.symmetrize": "a set takes its form from the samples",
        }

    def symmetry(self, requested: np.ndarray | None) -> np.ndarray:
        if requested is not None and len(requested) > 1:
            raise InputError(f"problem={self.name} imposes no symmetry; leave it out")
        return np.eye(self.dimension)[None]

    def what_was_read(self, metrics: dict[str, Any]) -> str:
        return f"read {metrics['points']} rows of {listed(metrics['columns'])}"

    def dots(self, body: Body, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Part these rows into the groups that the picture tells apart, by name."""
        raise NotImplementedError

    @torch.no_grad()
    def panels(self, body: Body, setup: Setup) -> list[Panel]:
        """Show the shadows on all pairs of columns, or of many on neighbouring ones."""
        points, names, dim = self.samples.points, self.samples.names, body.dim
        pairs = list(itertools.combinations(range(dim), 2))
        if len(pairs) > _MOST_PANELS:
            firsts = range(0, dim, 1 if dim <= _MOST_PANELS else 2)
            pairs = [(first, (first + 1) % dim) for first in firsts]
        shown = np.random.default_rng(0).permutation(len(points))[:_MOST_DOTS]
        groups, title = self.dots(body, shown), "The set" if dim == 2 else "Shadows of the set"
        return [
            Panel(
                "" if number else title,
                _shadow(body, list(pair)),
                axes=(names[pair[0]], names[pair[1]]),
                groups={name: points[rows][:, pair] for name, rows in groups.items()},
            )
            for number, pair in enumerate(pairs)
        ]


def _shadow(body: Body, pair: list[int]) -> Mesh:
    """Return the polygon of the points that lie farthest in directions within two coordinates. The
    directions are even in the body's own frame, whatever the units are."""
    rows = array(body.transform)[pair]
    basis, triangle = np.linalg.qr(rows.T)
    normals = trapezoid(_DIRECTIONS)[0] @ (basis * np.sign(triangle.diagonal())).T
    oracles = body.oracles("a shadow")
    touching = array(oracles.support()(oracles.f.matrix.new_tensor(normals))[1])
    index = np.arange(_DIRECTIONS)
    sides = np.column_stack([index, np.roll(index, -1)])
    return Mesh(array(body.center)[pair] + touching @ rows.T, sides, normals)


def percent(share: float) -> str:
    """Write a share with three digits of its distance from the nearer of 0 and 1."""
    distance = min(share, 1 - share)
    places = max(1, -int(np.floor(np.log10(distance))) - 1) if distance > 0 else 0
    return f"{100 * share:.{places}f}".removesuffix(".0") + " %"
