"""From a problem and the user's choices to a solution."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import signal
from typing import Any, TypedDict, Unpack

import numpy as np
import torch

from convexnet.bodies.body import Body
from convexnet.bodies.device import placed
from convexnet.bodies.revolved import DIMS, Revolved
from convexnet.bodies.storage import load, moved, read_shape
from convexnet.errors import InputError, Undefined, nearest
from convexnet.io.progress import Progress
from convexnet.io.shapes import OWN_NETWORK
from convexnet.networks.groups import symmetry_group, without_revolution
from convexnet.optimizers.catalogue import OPTIMIZERS
from convexnet.optimizers.driver import Optimizer
from convexnet.parallel.signals import interrupting
from convexnet.problems.declaration import Declaration
from convexnet.problems.meridians import revolution_panels, section_panel
from convexnet.problems.picture import BEST, Panel, marked, plain
from convexnet.quadrature import sphere
from convexnet.quadrature.rule import array
from convexnet.search.driver.optima import in_words
from convexnet.search.driver.search import Search
from convexnet.search.driver.solution import Solution
from convexnet.search.driver.state import State
from convexnet.search.driver.trainer import Observer, Silent, Trainer
from convexnet.search.networks.architecture import built, require_usable
from convexnet.search.revolution.method import Revolution, is_mirrored
from convexnet.search.setup import Parametrization, Setup
from convexnet.settings import FilePath, check_value, refuse_choice
from convexnet.solvers.catalogue import SOLVERS, Automatic, completed, meridian_solver
from convexnet.solvers.combined import members_of
from convexnet.solvers.solver import Solver
from convexnet.status import Status

_BY_NAME: dict[str, dict[str, Any]] = {
    "solver": SOLVERS,
    "optimizer": OPTIMIZERS,
    "quadrature": {
        kind.name: kind
        for kind in (
            sphere.Quadrature,
            sphere.Fibonacci,
            sphere.Gauss,
            sphere.Lebedev,
            sphere.Sobol,
            sphere.MonteCarlo,
        )
    },
}
BY_THE_MERIDIAN = {
    "parametrization": "symmetry=revolution trains no network",
    "quadrature": "symmetry=revolution integrates along the meridian",
    "solver": "symmetry=revolution has its own solvers",
}
"""The choices that `symmetry=revolution` leaves no room for, each with the reason."""
_RUNNERS_UP = 2
"""The number of other local optima that the figure shows beside the best shape."""


class Choices(TypedDict, total=False):
    """What `solve` takes beside the problem. By default each is the problem's choice."""

    parametrization: Parametrization | str
    solver: Solver | str
    optimizer: Optimizer | str
    quadrature: sphere.Quadrature | str
    symmetry: Any
    seed: int
    restarts: int | None
    search_seconds: float | None
    init: Body | FilePath | None
    device: torch.device | str
    dtype: torch.dtype
    observer: Observer | None
    progress: bool


class Prepared(Search):
    """A `Search` that is set up for a problem, and adds its labels and panels to the solution."""

    def __init__(
        self,
        problem: Declaration,
        setup: Setup,
        restarts: int,
        init: Body | None,
        revolution: Revolution | None = None,
    ) -> None:
        known = problem.reference(), "init" not in problem.unused()
        method, axial = problem.method(), revolution
        if revolution and revolution.imposed:
            method, axial = revolution, None
        super().__init__(method, setup, problem.sense, restarts, init, *known, axial=axial)
        self.problem, self.revolution = problem, revolution
        # A user's class may keep what it learns on itself, which would be lost in a worker.
        parts = map(type, (problem, *members_of(setup.solver), setup.optimizer, setup.quadrature))
        self.forks = setup.architecture is None and all(
            kind.__module__.startswith("convexnet.") or vars(kind).get("independent")
            for kind in parts
        )

    def run(self, state: State | None = None) -> Solution:
        try:
            solution, problem = super().run(state), self.problem
        except Undefined as error:
            raise InputError(f"the formula has no value on the first shapes: {error}") from None
        return dataclasses.replace(
            solution,
            problem=problem.name or type(problem).__name__,
            label=problem.title,
            details=problem.details(solution.metrics)
            + in_words(solution.metrics, solution.value, solution.error)
            + self._centre_of_symmetry(solution),
            panels=lambda: self.panels(solution),
        )

    def _centre_of_symmetry(self, solution: Solution) -> list[str]:
        """Say where an imposed symmetry has its centre, if the problem depends on the position."""
        fixed, center = self.setup.group.mean(0), array(solution.body.center)
        if solution.body.meridian:
            return []
        if "position" in solution.metrics.get("ignores", ["position"]) or np.allclose(
            fixed, np.eye(len(fixed))
        ):
            return []
        size = float(solution.body.volume()) ** (1 / len(center))
        place = ", ".join(f"{x:.6g}" if abs(x) > 1e-9 * size else "0" for x in center)
        line = f"the symmetry is about the shape's own centre ({place})"
        return [f"{line}, which is free to leave the origin"]

    def panels(self, solution: Solution) -> list[Panel]:
        """Return the problem's picture of the best shape, and the runners-up beside it."""
        body = self.problem.members(solution.body)[0]
        first, *rest = self._own_panels(body)
        if solution.status is Status.CONVERGED:
            first.title = first.title.replace(BEST, "Optimal shape")
        optima = solution.metrics.get("optima", [])[1:]
        for other, found in zip(solution.runners_up[:_RUNNERS_UP], optima, strict=False):
            title = f"Runner-up: {found['value']:.7g}, {found['starts']} start(s)"
            if isinstance(other, Revolved):
                rest.append(section_panel(other, title))
            else:
                rest.append(marked(plain(other, title), other))
        return [marked(first, body), *rest]

    def _own_panels(self, body: Body) -> list[Panel]:
        """A body of revolution is shown by its section, beside any panels of the user's own."""
        if not (self.revolution and isinstance(body, Revolved)):
            return self.problem.panels(body, self.setup)
        panels = revolution_panels(body, self.revolution.section)
        if self.problem.panels.__module__.startswith("convexnet."):
            return panels
        return [*self.problem.panels(body, self.setup), panels[-1]]


class _Session(Observer):
    """The observer of a call of `solve`. It passes every call on to the user's observer, moves a
    progress bar if there is one, and can be interrupted by itself."""

    def __init__(self, observer: Observer, progress: Progress | None) -> None:
        self.observer, self.progress, self._interrupted = observer, progress, False

    @property
    def interrupted(self) -> bool:
        return self._interrupted or self.observer.interrupted

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self._interrupted = value

    def log(self, row: dict[str, Any]) -> None:
        if self.progress:
            self.progress.show(row)
        self.observer.log(row)

    def save(self, state: State) -> None:
        self.observer.save(state)


def solve(problem: Declaration, **choices: Unpack[Choices]) -> Solution:
    """Solve a problem without Hydra. With `progress=True`, a bar shows how it goes.

    Ctrl-C ends the search at its next step, and returns the best shape so far with the status
    `interrupted`. A second Ctrl-C raises `KeyboardInterrupt`.

    Args:
        problem: A problem such as `Custom` or `Fit`.
        choices: `parametrization`, `solver`, `optimizer` and `quadrature`, each a name or an
            object; `symmetry`, `seed`, `restarts`, `search_seconds` and `init`, as on the command
            line; `device` and `dtype`, as in PyTorch; `progress`; and an `observer` of the history.

    Returns:
        The `Solution`. A run that does not converge raises nothing, so look at its `status`.

    Raises:
        InputError: If a choice is unknown, or does not suit the problem.

    Example:
        >>> solution = cn.solve(cn.Custom(minimize="area / min_width^2"), seed=1)
        >>> round(solution.value, 5)
        0.57735
    """
    keys: dict[str, Any] = {**choices}
    shown, search = keys.pop("progress", False), prepare(problem, **keys)
    with contextlib.ExitStack() as stack:
        bar = None
        if shown:
            bar = Progress(problem.name, search.setup.optimizer.steps, False, True)
            stack.callback(bar.close)
        search.observer = _Session(search.observer, bar)
        # A program that has its own handler, or ignores the signal, keeps that.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            stack.enter_context(interrupting(search.observer, [signal.SIGINT]))
        solution = search.run()
    if solution.status is Status.INTERRUPTED:
        onward = "; go on with init=solution.body" if search.takes_init else ""
        return dataclasses.replace(solution, message=f"interrupted{onward}")
    return solution


def prepare(
    problem: Declaration,
    *,
    parametrization: Parametrization | str = "auto",
    solver: Solver | str = "auto",
    optimizer: Optimizer | str = "auto",
    quadrature: sphere.Quadrature | str = "auto",
    symmetry: Any = "auto",
    seed: int = 0,
    restarts: int | None = None,
    search_seconds: float | None = None,
    init: Body | FilePath | None = None,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float64,
    observer: Observer | None = None,
) -> Prepared:
    """Fill in the problem's defaults, refuse what cannot work, and return the search, not begun."""
    if not isinstance(problem, Declaration):
        raise InputError(f"solve takes a problem such as Mahler(folds=3), not {problem!r}")
    problem.refresh()
    check_value("seed", seed, "int", {"least": 0, "most": 2**32})
    check_value("restarts", restarts, "int | None", {"least": 1, "most": 1000})
    check_value("search_seconds", search_seconds, "float | None", {"above": 0})
    like = placed(device, dtype)
    dim = problem.dimension
    if isinstance(parametrization, str):
        parametrization = Parametrization(parametrization)
    if init is not None and not isinstance(init, Body):
        check_value("init", init, "FilePath", {})
        init = _loaded(init, parametrization)
    trainer = Trainer(_chosen(problem, "optimizer", optimizer), observer or Silent())
    symmetry, imposed = without_revolution(symmetry)
    given = parametrization, _built("quadrature", quadrature), solver, symmetry
    if imposed:
        setup = _for_revolution(problem, *given, trainer, like, seed)
    else:
        setup = _general(problem, *given, trainer, like, seed, init)
    if isinstance(init, Body) and init.dim != dim:
        setup.adopt(init)
    restarts = restarts or (1 if init is not None else problem.restarts())
    unasked = isinstance(symmetry, str) and symmetry == "auto" and len(setup.group) == 1
    unasked &= not (setup.names_training or parametrization.is_fixed)
    revolution = None
    if imposed or (unasked and (init is None or init.meridian)):
        revolution = problem.revolution(imposed)
    if revolution and imposed and init is not None:
        init = revolution.adopt(moved(init, setup.exact), setup)
    search = Prepared(problem, setup, restarts, init, revolution)
    _vet_own_network(search)
    if search_seconds and not search.method.surveys:
        raise InputError(
            "search_seconds has no effect here, as this problem has no rival optima to look for; "
            "leave it out"
        )
    most = setup.optimizer.seconds or math.inf
    if search_seconds and (most < search_seconds or setup.optimizer.steps is not None):
        raise InputError(
            "search_seconds makes a run longer, and optimizer.steps or a smaller optimizer.seconds "
            "would cut it short; set those to null, or leave it out"
        )
    search.search_seconds = search_seconds
    return search


def _loaded(path: FilePath, parametrization: Parametrization) -> Body:
    """Read a starting shape. The weights of a user's network go into the run's architecture."""
    arrays, make = read_shape(path), parametrization.network
    own = built(make, len(arrays["center"])) if make and OWN_NETWORK in arrays else None
    return load(path, network=own)


def _vet_own_network(search: Prepared) -> None:
    """Refuse a network of the user's, as the architecture or as the start, that cannot be used."""
    architecture, init = search.setup.architecture, search.init
    if architecture and (reason := search.method.builtin_only):
        raise InputError(
            f"parametrization.network cannot work with problem={search.problem.name} as it is set, "
            f"since {reason}; use the built-in network"
        )
    if architecture:
        architecture.vet(search.setup.optimizer.needs_residuals)
    if init is not None and init.has_own_network:
        require_usable(moved(init, search.setup.exact))


def _general(
    problem: Declaration,
    parametrization: Parametrization,
    quadrature: sphere.Quadrature,
    solver: Solver | str,
    symmetry: Any,
    trainer: Trainer,
    like: torch.Tensor,
    seed: int,
    init: Body | None,
) -> Setup:
    """Return the setup of a search among general bodies, or those of a finite symmetry."""
    dim = problem.dimension
    # A user's module that is given as the start is trained as it is.
    given = init if init and init.has_own_network and not parametrization.network else None
    kind = given.kind if given else parametrization.kind
    symmetrize = "average" if parametrization.network else parametrization.symmetrize
    parametrization = dataclasses.replace(
        parametrization,
        kind=_allowed(problem, "parametrization", kind),
        symmetrize=problem.symmetrize if symmetrize == "auto" else symmetrize,
    )
    quadrature.require(dim)
    requested = (
        None if isinstance(symmetry, str) and symmetry == "auto" else symmetry_group(symmetry, dim)
    )
    if given and requested is None:
        requested = array(given.group) if given.dim == dim else symmetry_group(None, dim)
    group = problem.symmetry(requested)
    solver = completed(_chosen(problem, "solver", solver), problem.abilities(), dim)
    named_optimizer = trainer.optimizer.name != problem.choices("optimizer")[0]
    named = kind != "auto" or named_optimizer or quadrature != sphere.Quadrature()
    return Setup(dim, parametrization, quadrature, solver, trainer, group, like, seed, named)


def _for_revolution(
    problem: Declaration,
    parametrization: Parametrization,
    quadrature: sphere.Quadrature,
    solver: Solver | str,
    symmetry: Any,
    trainer: Trainer,
    like: torch.Tensor,
    seed: int,
) -> Setup:
    """Return the setup for `symmetry=revolution`; `symmetry` is what is listed beside it."""
    dim = problem.dimension
    if dim not in DIMS:
        raise InputError(
            f"symmetry=revolution needs {DIMS[0]} to {DIMS[-1]} dimensions, not {dim}; raise "
            "problem.dim, or in the plane use mirror_x"
        )
    chosen = {
        "parametrization": parametrization != Parametrization(),
        "quadrature": quadrature != sphere.Quadrature(),
        "solver": solver not in ("auto", "none", Automatic(), Solver()),
    }
    for key, reason in BY_THE_MERIDIAN.items():
        if chosen[key]:
            raise InputError(f"{key} has no effect here, as {reason}; leave it out")
    group = symmetry_group("central" if is_mirrored(symmetry_group(symmetry, dim)) else None, dim)
    solver = meridian_solver(problem.abilities(), dim)
    return Setup(dim, Parametrization("gauge"), quadrature, solver, trainer, group, like, seed)


def _allowed(problem: Declaration, group: str, name: str) -> str:
    """Return the name of a choice, with `auto` resolved; refuse one that the problem cannot use."""
    choices = problem.choices(group)
    refuse_choice(problem.name, group, name, choices)
    return choices[0] if name == "auto" else name


def _built(group: str, choice: Any) -> Any:
    """Return the solver, optimizer or quadrature of this name; an object is returned as it is."""
    if not isinstance(choice, str):
        return choice
    if choice not in _BY_NAME[group]:
        raise InputError(f"{group} cannot be {choice!r}; {nearest(choice, _BY_NAME[group])}")
    return _BY_NAME[group][choice]()


def _chosen(problem: Declaration, group: str, choice: Any) -> Any:
    """Return the solver or optimizer for a name or an object, if the problem can use it."""
    if isinstance(choice, str):
        return _built(group, _allowed(problem, group, choice))
    if choice.name == "auto":
        name, keys = _allowed(problem, group, "auto"), dataclasses.asdict(choice)
        if name == "none" and choice != type(choice)():
            raise InputError("solver.resolution has no effect, as no PDE is solved; leave it out")
        return SOLVERS[name](**keys) if choice != type(choice)() else SOLVERS[name]()
    if choice.name in _BY_NAME[group]:
        _allowed(problem, group, choice.name)
    elif group == "solver":
        problem.require(choice)
    if group == "solver" and choice.dims:
        choice.require(problem.dimension)
    return choice
