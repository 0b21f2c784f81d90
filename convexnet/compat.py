"""What keeps released code and files working. Nothing else in the package knows of the past."""

import functools
import importlib
import importlib.abc
import importlib.util
import operator
import re
import sys
from types import ModuleType
from typing import Any, TypeVar, cast

Call = TypeVar("Call")

_MOVED = {
    "bodies.mesh": "bodies.meshing",
    "forks": "parallel.forks",
    "functionals.catalogue": "functionals.functional",
    "problems.fit.hulls": "fitting.hulls",
    "problems.fit.misfit": "fitting.misfit",
    "problems.fit.selection": "fitting.selection",
    "problems.fit.uncertainty": "fitting.uncertainty",
    "problems.functional": "problems.formula search.networks.schedule",
    "problems.least_squares": "search.networks.least_squares",
    "problems.problem": "problems.declaration search.stage",
    "problems.setup": "search.setup",
    "runner.drawing": "figures.drawing",
    "runner.figures": "figures.plots",
    "runner.folder": "io.folder",
    "runner.gallery": "figures.gallery",
    "runner.pages": "figures.pages",
    "runner.progress": "io.progress",
    "search.check": "search.checking.check",
    "search.further_training": "search.checking.further_training",
    "search.guards": "search.networks.guards",
    "search.judge": "search.checking.judge",
    "search.least_squares": "search.networks.least_squares",
    "search.optima": "search.driver.optima",
    "search.placing": "search.networks.placing",
    "search.report": "search.driver.report",
    "search.rounds": "search.driver.rounds",
    "search.schedule": "search.networks.schedule",
    "search.search": "search.driver.search",
    "search.second_method": "search.checking.second_method",
    "search.solution": "search.driver.solution",
    "search.solve": "problems.solving",
    "search.starts": "search.networks.starts",
    "search.state": "search.driver.state",
    "search.trainer": "search.driver.trainer",
    "search.training": "search.networks.training",
}
"""Each module that has moved, with the modules that now hold its names."""

_RELEASED_VALUES = {
    "convexnet.problems.fit.Fit": {"loss": ("auto", "distance")},
    "convexnet.search.setup.Parametrization": {
        "_target_": (
            "convexnet.search.setup.Parametrization",
            "convexnet.problems.setup.Parametrization",
        )
    },
}
"""For each class, the keys whose default has changed, with today's default and the released one."""
_ADDED_KEYS: dict[str, dict[str, Any]] = {
    "convexnet.problems.fit.Fit": {"skip_nan": False, "spacing": None, "object": None},
    "convexnet.problems.custom.Custom": {"vertices": None, "facets": None},
    "convexnet.problems.eigenvalue.Eigenvalue": {"vertices": None, "facets": None, "a": 1.0},
}
"""For each class, the keys that its released version did not have, with their defaults."""
_LATER_KEYS: dict[str, dict[str, Any]] = {
    "convexnet.search.setup.Parametrization": {"network": None},
    "convexnet.optimizers.adam.Adam": {
        **{"schedule": "cosine", "warmup": 20, "final_lr": None, "betas": [0.9, 0.99]},
        **{"eps": None, "weight_decay": 0.0, "clip": None},
    },
}
"""For each class, the keys that no sweep's folder is named by while they have these defaults."""
_STORED_NAMES = {"RemainingGain": "Outlook", "remaining": "outlook", "proposals": "rivals"}
"""The classes and fields that checkpoints hold under their former names."""


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An import hook that serves each module of `_MOVED` from its successors."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        package, _, rest = name.partition(".")
        old = package == "convexnet" and rest in _MOVED
        return importlib.util.spec_from_loader(name, self) if old else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.partition(".")[2]].split():
            names = vars(importlib.import_module(f"convexnet.{home}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("_")})


def serve_old_modules() -> None:
    """Let imports and `_target_`s name the modules that are gone."""
    sys.meta_path.append(_OldModules())


class ReleasedHooks:
    """A mixin that lets a subclass of `FunctionalProblem` choose its stages by writing `plans`."""

    def plans(self, setup: Any) -> list[Any]:
        """Return the units, nodes, steps and solver level of each stage, as a list of `Plan`."""
        schedule = self.engine.schedule  # type: ignore[attr-defined]
        return type(schedule).plans(schedule, setup)

    def with_released_hooks(self, engine: Any) -> Any:
        """Return the engine, set to train networks alone by `plans` if a subclass overrides
        that."""
        if type(self).plans is not ReleasedHooks.plans:
            engine.schedule.plans, engine.schedule.polishes = self.plans, False
            engine.description.exact_forms, engine.description.only_networks = False, True
        return engine


def released_name(name: str) -> Any:
    """Return a property that gives the attribute `name`, to stand under that one's former name."""
    return property(operator.attrgetter(name), doc=f"The former name of `{name}`.")


def with_released_support(call: Call) -> Call:
    """Let `Measurements.support` still take a tensor of normals, for heights about the centre."""

    @functools.wraps(cast(Any, call))
    def dispatch(shape: Any, name: str, *given: Any, index: int | None = None) -> Any:
        if name == "support" and getattr(given[0] if given else None, "ndim", 0) > 1:
            return shape.heights(given[0])
        return cast(Any, call)(shape, name, *(given or [index]))

    return cast(Call, dispatch)


def without_later_keys(config: dict[str, Any]) -> dict[str, Any]:
    """Return a config without the keys that were added with a default that changes nothing, so that
    the jobs of an earlier sweep keep their folders."""

    def kept(section: Any, later: dict[str, Any]) -> Any:
        return {k: v for k, v in section.items() if k not in later or v != later[k]}

    return {
        name: kept(keys, _LATER_KEYS.get(keys.get("_target_", ""), {}))
        if isinstance(keys, dict)
        else keys
        for name, keys in kept(config, {"search_seconds": None}).items()
    }


def as_released(config: dict[str, Any], typed: list[str]) -> dict[str, Any]:
    """Return the config that the same command line gave in format 1."""
    old = {name: dict(keys) if isinstance(keys, dict) else keys for name, keys in config.items()}
    for name in ("problem", "parametrization"):
        for key, (now, then) in _RELEASED_VALUES.get(old[name].get("_target_", ""), {}).items():
            if old[name].get(key) == now and f"{name}.{key}" not in typed:
                old[name][key] = then
    added = _ADDED_KEYS.get(old["problem"].get("_target_", ""), {})
    old["problem"] = {k: v for k, v in old["problem"].items() if k not in added or v != added[k]}
    return old


def plain_numbers(history: str) -> str:
    """Replace `np.float64(x)` by x, as some histories hold the losses of exact forms so."""
    return re.sub(r"np\.float64\((.*?)\)", r"\1", history)


def as_stored(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Return an object of a checkpoint under the names that its format has."""
    stored = {_STORED_NAMES.get(name, name): value for name, value in fields.items()}
    return {"__type__": _STORED_NAMES.get(kind, kind), **stored}


def migrated(kind: str, stored: dict[str, Any], types: dict[str, type]) -> Any:
    """Return an object of a checkpoint of any format, from its stored fields."""
    today = {then: now for now, then in _STORED_NAMES.items()}
    kind, stored = today.get(kind, kind), {today.get(k, k): v for k, v in stored.items()}
    if kind == "Course":
        # Format 2 kept a diagram's aims here; they move on to the level that holds this course.
        aims, course = stored.pop("aims", None), types[kind](**stored)
        return course if aims is None else (course, aims)
    if kind == "Level" and "course" not in stored:
        # Format 1 kept the course in `memory`.
        known = ("size", "start", "extent", "finding", "multipliers", "shifts")
        memory = stored["memory"] if "extent" in stored["memory"] else {}
        stored["course"] = types["Course"](**{k: memory[k] for k in known if k in memory})
    elif kind == "Level" and isinstance(stored["course"], tuple):
        stored["course"], stored["memory"]["aims"] = stored["course"]
    elif kind == "State":
        stored.pop("scouted", None)
    return types[kind](**stored)
