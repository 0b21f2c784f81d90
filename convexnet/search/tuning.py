"""The numbers that steer the search among polytopes, and the test of its answer.

Lengths are relative to the body's radius, and gains to the size of the objective. A part that needs
no adapting to the problem, such as a move or a QP solver, has its numbers as its own fields.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from convexnet.optimizers.sqp.solvers import SparseInteriorPoint


class Effort(NamedTuple):
    """A descent ends after `steps`, or when a step predicts a reduction below `tolerance`. A
    violation below `feasibility` is none, and `level` is that of the PDE solver. A descent that
    clearly cannot reach the score `cutoff` is given up."""

    steps: int
    tolerance: float
    feasibility: float
    level: float
    cutoff: float = math.inf


@dataclass(frozen=True)
class Facets:
    """How the facets of a refined polytope may move."""

    flat: float = 0.3
    """A facet of this width counts as flat: it may tilt, and is tested for bending."""
    long: float = 5.6
    """So does a facet that spans this many usual spacings, which is about thrice the usual span."""
    strip: float = 0.1
    """A facet whose area is less than this share of its squared span is a strip."""
    tilt: float = 0.3
    """In one step a facet tilts by at most this share of the angle to its nearest neighbour."""
    vanished: float = 1e-7
    """A narrower facet is left out, as rounding would soon decide its corners."""
    largest_sagitta: float = 0.1
    """The first trust radius on a polytope of few facets."""
    axial_power: int = 0
    """The section of a body of revolution weighs like this power of the distance from the axis."""
    weighs_normals: bool = False
    """Whether it also weighs like that power of the normal's radial part, as in an integral of the
    support function."""
    least_axial_weight: float = 1e-6
    """No part of it counts for less, relative to the mean. It then matters less than the
    tolerance."""


@dataclass(frozen=True)
class Cuts:
    """Where a refined polytope is cut, and how deep."""

    curved_depth: float = 0.25
    """A cut of this depth, in width times angle, halves the facets of a polygon around a circle."""
    trial_depth: float = 0.1
    """The greatest depth, in sagittas, of a cut at a corner or beside a flat side. One step can
    undo it, and yet its facet is large enough to have a gradient."""
    sharp: float = 2.5
    uneven: float = 4.0
    """A ridge is not part of a curved patch if its angle is the first factor above its neighbours',
    or if the widths of its facets differ by the second."""
    least_angle: float = 2e-3
    """The slightest bend of a flat side that is tried. One that is missed can gain its square."""
    least_share: float = 0.15
    """Beside a curved patch, the slightest bend is this share of the patch's usual angle. It is
    below a quarter, since that is how far beyond its last facet an inscribed arc that ends in a
    corner needs its next normal."""
    marked: float = 0.3
    """The ridges with the least defects, up to this share of all by their measure, set the first
    threshold. A level cuts at least this share too."""


@dataclass(frozen=True)
class Levels:
    """How a polytope is refined, level by level."""

    facets: Facets = Facets()
    cuts: Cuts = Cuts()
    solver: SparseInteriorPoint = SparseInteriorPoint()
    first_planes: int = 24
    """The number of planes around a curved body at the first level."""
    few_planes: int = 48
    """A polytope of at most so many facets can be finished as an exact form."""
    own_planes: int = 300
    """A polytope of at most so many facets starts from all of them."""
    most_planes: int = 8000
    """The finest level that can be afforded."""
    least_growth: float = 1 / 3
    """A level that adds a smaller share of facets costs more than it gains."""
    steps: tuple[int, int] = (12, 80)
    """The steps of a descent at the finest levels, and at the coarsest."""
    negligible_step: float = 1 / 200
    """A step that gains less than this share of what its level has gained is not worth taking."""
    negligible_level: float = 1 / 30
    """A level that gains less than this share of the tolerance has gained nothing."""
    descent_share: float = 0.1
    """The tolerance of a level's descent, as a share of that gain."""
    infeasible: float = 1e-3
    """The losses of levels can only be compared where the violation is smaller."""
    dearest_share: float = 1 / 8
    hopeless: float = 1.5
    """Beyond this share of the most planes, refinement ends if even they would leave so many
    tolerances."""
    margin: float = 0.6
    """Refinement goes on to this share of the tolerance, since its own estimate has an error."""
    doubt: float = 3.0
    """The factor by which a tail may be too small, when shapes are compared."""
    comparable_gain: float = 3e-4
    comparable_planes: int = 100
    """Candidates are compared once less than this is left to gain, or they have more facets."""
    memory: int = 6
    """The steps from which a descent learns the Hessian."""
    least_weight: float = 1.0
    """The least weight of a facet in the Hessian model. Below 1, the weights follow the gradients
    of the functionals, since a PDE's solution hardly feels the boundary near a corner."""


@dataclass(frozen=True)
class Probing:
    """How the test tries finite changes of the answer."""

    scales: tuple[float, ...] = (0.2, 0.03, 0.003)
    """The sizes of the changes. The least can still gain the tolerance to second order."""
    normals: tuple[int, int] = (96, 200)
    """The planes all around that follow a new curved part, in the plane and in space."""
    most_changes: int = 21
    most_facets: tuple[int, int] = (16_000, 40_000)
    """The most changes, and the most facets that all the changed polytopes may have together, in
    the plane and beyond."""
    most_dilation: float = 0.5
    """The largest dilation by which a changed body is made feasible."""
    restorations: int = 2
    restored_facets: int = 100
    """So many of the changes that this leaves infeasible are restored by Newton's method. With more
    facets that is dear, and is done once, if no change is feasible without it."""
    width_normals: tuple[int, int] = (1500, 3000)
    """The same as `normals`, where a new part must have constant width."""


@dataclass(frozen=True)
class Tuning:
    """The defaults are those of a geometric problem in the plane; `tuning_for` adapts them."""

    tolerance: float = 1e-6
    """A run has converged if the remaining gain is smaller."""
    same_value: float = 1e-5
    """Starts that end closer have reached one value, as in a family of equal bodies."""
    least_size: float = 1e-3
    """A value that tends to 0 is measured against this share of the ball's."""

    # Descents on forms of few variables.
    rough: Effort = Effort(steps=30, tolerance=1e-5, feasibility=1e-4, level=0.0)
    careful: Effort = Effort(steps=60, tolerance=1e-8, feasibility=1e-7, level=0.7)
    final: Effort = Effort(steps=150, tolerance=1e-14, feasibility=1e-9, level=1.4)
    """`rough` is the effort for a start, `careful` for a move, and `final` for the answer."""
    noise: float = 1e-6
    """A smaller gain may come from steps that were left out, or from the solver's mesh."""
    least_tolerance: float = 0.0
    """No descent looks for a smaller gain, as a PDE's solver could not tell it."""
    share_of_noise: float = 0.01
    """Nor for less than this share of what a curved form gains from where its sides lie."""
    few_variables: int = 9
    """With more variables, BFGS gets more steps, like their square root."""
    most_failures: int = 5
    """After so many rejected steps, a kink is likely to hide within a piece."""
    firm_penalty: float = 200.0
    """The penalty that forces a last violation out. The active-set method loses digits above it."""
    thinnest: float = 60.0
    largest: float = 600.0
    """The limits on a polytope's length over its thickness, and on the change of its size."""
    resolved_modes: int = 4
    """Higher modes get a finer solver, where the optimiser gains from its errors."""
    mesh_noises: float = 30.0
    deciding_levels: float = 1.3
    """A solver's mesh can change a value by so many times the noise. A closer comparison is decided
    by a solver that is so many levels finer."""

    # The choice among starts.
    polytopes_per_start: int = 8
    """The polytopes for each of the run's `restarts`; twice as many under a limit with a PDE."""
    elongations: tuple[float, ...] = (1.0,)
    """The factors by which the starts are stretched along the last axis, in turn."""
    same_optimum: float = 3e-4
    """Starts whose rough values are closer have found one optimum."""
    leaders: int = 3
    """So many distinct optima are taken further, and one fewer of the trained networks."""
    patience: int = 8
    """Random moves in a row that must gain nothing."""
    move_steps: int = 300
    """The steps that the moves of one leader may take in all."""
    vertex_steps: int = 3000
    """The same for the new vertices of a small leader in space, which alone can follow its arcs."""

    levels: Levels = Levels()
    probing: Probing = Probing()

    # Networks.
    smooth: float = 15.0
    """A network whose weights are no larger has no corners."""
    network_steps: int = 60
    """The steps of the further training by which a network is tested."""


def tuning_for(dim: int, solves: bool, limited: bool = False, derived: bool = False) -> Tuning:
    """Return the numbers for this dimension, for whether a PDE is solved, for whether there is a
    limit on the units, and for whether the formula has derived bodies or inner searches."""
    tuning, levels = Tuning(), Levels()
    if limited and not solves:
        tuning = replace(tuning, same_value=1e-7)
    if dim > 2:
        tuning = replace(
            tuning,
            tolerance=2e-4,
            careful=tuning.careful._replace(level=0.0),
            final=tuning.final._replace(level=0.7),
        )
        levels = Levels(
            cuts=Cuts(least_angle=2e-2),
            solver=SparseInteriorPoint(tolerance=1e-5, gap=1e-4),
            first_planes=60,
            few_planes=120,
            margin=0.8,
            own_planes=3000,
            most_planes=60_000,
            steps=(10, 50),
            comparable_gain=1e-2,
            comparable_planes=500,
            memory=0,
        )
    if derived:
        # Their pieces are dense in the vertices, so only hundreds of facets can be afforded.
        tuning = replace(tuning, tolerance=max(tuning.tolerance, 3e-5))
        levels = replace(
            levels,
            own_planes=150 if dim == 2 else 500,
            most_planes=700 if dim == 2 else 2000,
            comparable_planes=50 if dim == 2 else 200,
        )
    if solves:
        noise = 3e-5 if dim == 2 else 1e-3
        tuning = replace(
            tuning,
            polytopes_per_start=3,
            noise=noise,
            least_tolerance=1e-5 * noise,
            leaders=2,
            patience=4,
        )
        levels = replace(
            levels,
            own_planes=150,
            comparable_planes=50,
            most_planes=5000,
            steps=(8, 30),
            least_weight=1e-2,
        )
    if solves or derived:
        # Each value takes a solve or a search.
        tuning = replace(
            tuning,
            probing=Probing(
                normals=(32, 30), width_normals=(400, 300), most_changes=7, restorations=1
            ),
        )
    return replace(tuning, levels=levels)


def tuning_for_meridian(dim: int, solves: bool, over_normals: bool) -> Tuning:
    """Return the numbers for the section of a body of revolution in this dimension. They are those
    of the plane, except that a side near the axis weighs little and may move far, and that the
    body may get flatter, as the solvers on a meridian allow. Long and flat bodies are different
    local optima, so there are starts of both. A functional may be an integral `over_normals`."""
    tuning = tuning_for(2, solves)
    facets = Facets(axial_power=dim - 2, weighs_normals=over_normals)
    solver = SparseInteriorPoint(far=1e3)
    levels = replace(tuning.levels, facets=facets, solver=solver)
    return replace(tuning, levels=levels, thinnest=400.0, elongations=(1.0, 2.5, 0.4))
