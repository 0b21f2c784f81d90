"""From the composed config to objects. No key goes unread."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from convexnet.errors import InputError, nearest
from convexnet.runner.targets import located, network_maker
from convexnet.settings import FilePath, Settings, setting

if TYPE_CHECKING:
    from convexnet.problems.solving import Prepared
    from convexnet.search.driver.trainer import Observer

Config = dict[str, Any]
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_FOLDER = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = ("problem", "parametrization", "solver", "optimizer", "quadrature", "device")
_DEFAULT_TARGETS = {"parametrization": "convexnet.search.setup.Parametrization"}
"""The class of a group whose file names none. A user's parametrization needs only its network."""


@dataclass
class TopLevel(Settings):
    """The keys that belong to no group."""

    seed: int = setting(0, least=0, most=4_000_000_000)
    symmetry: str | list | None = "auto"
    restarts: int | None = setting(None, least=1, most=1000)
    search_seconds: float | None = setting(None, above=0)
    init: FilePath | None = None
    resume: str | None = None
    figures: bool = True


def searched(config_dirs: Sequence[str]) -> list[str]:
    """Return the folders in which a user's modules are looked for."""
    of_groups = [os.path.join(path, group) for path in config_dirs for group in GROUPS]
    return [os.getcwd(), *config_dirs, *of_groups]


def typed_keys(overrides: Iterable[str]) -> list[str]:
    """Return the keys that were set on the command line."""
    return [override.lstrip("+~").partition("=")[0].strip() for override in overrides]


def refuse_unknown(section: str, keys: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for key in keys:
        if key not in known:
            hint = nearest(str(key), known) if known else "this choice has no keys"
            raise InputError(f"there is no key {f'{section}.{key}'.lstrip('.')}; {hint}")


def settings(kind: type[Any], values: Any) -> Any:
    """Build a `Settings` class from a config section."""
    if not isinstance(values, Mapping):
        raise InputError(f"{kind.section} is a section; set its keys as {kind.section}.KEY=VALUE")
    values = {key: value for key, value in values.items() if key != "_target_"}
    refuse_unknown(kind.section, values, (f.name for f in dataclasses.fields(kind) if f.init))
    return kind(**values)


def top_level(config: Config) -> TopLevel:
    sections = (*GROUPS, "wandb")
    refuse_unknown("", config, [*sections, *(f.name for f in dataclasses.fields(TopLevel))])
    for section in sections:
        if not isinstance(config.get(section), dict):
            raise InputError(f"{section} is a section of keys and must stay one; see --help")
    return TopLevel(**{key: value for key, value in config.items() if key not in sections})


def build(config: Config, group: str, folders: Sequence[str] = ()) -> Any:
    """Build a group's `_target_`, which must be a class of that group, never any callable.

    A user's module is also looked for in `folders`.
    """
    keys = dict(config[group])
    target = str(keys.get("_target_", _DEFAULT_TARGETS.get(group)))
    kind = located(f"{group}._target_", target, folders)
    if not (isinstance(kind, type) and issubclass(kind, Settings) and kind.section == group):
        raise InputError(f"{group}._target_: {target} is no {group}; derive it from a built-in one")
    if group == "parametrization" and isinstance(keys.get("network"), dict):
        keys["network"] = network_maker(keys["network"], folders)
    return settings(kind, keys)


def search_for(
    config: Config, typed: Iterable[str], folders: Sequence[str], observer: Observer
) -> Prepared:
    """Return the search that the config asks for, or refuse it before any work."""
    top = top_level(config)
    if top.resume:
        raise InputError("resume is for one run; to go on with a sweep, give its hydra.sweep.dir")
    device = build(config, "device")
    place, dtype = device.resolve()
    device.claim()
    from convexnet.networks.groups import without_revolution
    from convexnet.problems.solving import BY_THE_MERIDIAN, prepare

    parts = {group: build(config, group, folders) for group in GROUPS if group != "device"}
    problem = parts.pop("problem")
    # A problem's file may name a solver, which only counts as a choice if the user types it.
    idle_parts = BY_THE_MERIDIAN if without_revolution(top.symmetry)[1] else {}
    parts = {group: part for group, part in parts.items() if group not in idle_parts}
    for unused, reason in (idle_parts | problem.unused()).items():
        for key in typed:
            idle = _value(config, key) in (None, "auto") or config.get(key) == _AUTOMATIC.get(
                key, 0
            )
            if (key == unused or key.startswith(unused + ".")) and not idle:
                raise InputError(f"{key} has no effect here, as {reason}; leave it out")
    return prepare(
        problem,
        **parts,
        symmetry=top.symmetry,
        seed=top.seed,
        restarts=top.restarts,
        search_seconds=top.search_seconds,
        init=top.init,
        device=place,
        dtype=dtype,
        observer=observer,
    )


_AUTOMATIC = {"quadrature": {"_target_": "convexnet.quadrature.sphere.Quadrature", "nodes": None}}


def _value(config: Any, key: str) -> Any:
    for part in key.split("."):
        config = config.get(part) if isinstance(config, dict) else None
    return config


def optimizer_of(config: Config) -> Any:
    return _value(config, "optimizer._target_")


def with_absolute_paths(config: Config) -> Config:
    """Return the config as it is stored, so that it can be resumed from any working folder."""

    def absolute(path: Any) -> Any:
        return os.path.abspath(path) if isinstance(path, str) and os.path.isfile(path) else path

    problem = {k: absolute(v) if k == "data" else v for k, v in config["problem"].items()}
    return config | {"problem": problem, "init": absolute(config["init"]), "resume": None}


_DIGESTS: dict[tuple[object, ...], str] = {}


def data_digest(config: Config) -> str:
    """Return a digest of the data file's content, since a result depends on more than its name.

    The file is read again only if it has changed.
    """
    path = _value(config, "problem.data")
    if not (isinstance(path, str) and os.path.isfile(path) and os.access(path, os.R_OK)):
        return ""
    with open(path, "rb") as file:
        stat = os.fstat(file.fileno())
        key = (os.path.abspath(path), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        # A file that was just written can change again within a tick of the file system's clock.
        settled = time.time() - stat.st_mtime > 2
        digest = _DIGESTS.get(key) or hashlib.file_digest(file, "sha256").hexdigest()
    if settled:
        _DIGESTS[key] = digest
    return digest


_IDENTITIES = {"parametrization": ["parametrization.kind", "parametrization.network._target_"]}
"""The keys that tell a group's options apart, where the class does not."""


def continued(stored: Config, config: Config, typed: Iterable[str]) -> Config:
    """Return a stored config with the command line's changes; the problem must stay the same."""
    config = with_absolute_paths(config)
    merged = {key: dict(v) if isinstance(v, dict) else v for key, v in stored.items()}
    for key in sorted(typed, key=len):
        section, _, name = key.partition(".")
        if section in ("optimizer", "device", "wandb"):
            # A key that the stored section lacks may have been added by a later release.
            same = merged[section].get("_target_") == config[section].get("_target_")
            known = merged[section] | config[section] if same else merged[section]
            refuse_unknown(section, [name] if name else [], known)
            merged[section] = (
                merged[section] | {name: config[section][name]} if name else config[key]
            )
        elif key in ("figures", "search_seconds"):
            merged[key] = config[key]
        elif key != "resume":
            compared = _IDENTITIES.get(key, [f"{key}._target_"]) if key in GROUPS else [key]
            if any(_value(config, each) != _value(stored, each) for each in compared):
                raise InputError(
                    f"{key} differs from the run that is resumed, where only optimizer, device, "
                    "wandb, figures and search_seconds may change; leave it out, or start a new "
                    "run with init=<its shape.npz>"
                )
    return merged
