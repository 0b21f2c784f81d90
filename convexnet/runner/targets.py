"""The classes and functions that a config names by `_target_`. A config may come from someone
else's run, so it can name only what its key is for, and never any callable."""

from __future__ import annotations

import functools
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from convexnet.errors import InputError

_KEY = "parametrization.network"


def located(key: str, target: str, folders: Sequence[str]) -> Any:
    """Import module.name. A user's module is also looked for in `folders`."""
    module, _, name = target.rpartition(".")
    if not target.startswith("convexnet."):
        sys.path.extend(folder for folder in folders if folder not in sys.path)
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise InputError(
            f"{key}: cannot load {target} ({error}); write it as module.Class, and put the module "
            "in the working folder or in the one given with --config-dir"
        ) from None


def network_maker(node: Mapping[str, Any], folders: Sequence[str]) -> Callable[..., Any]:
    """Return the function of `dim` that the node `parametrization.network` describes."""
    if "_target_" not in node or node.get("_partial_") is not True:
        raise InputError(
            f"{_KEY} is called with dim for each start; give it _target_: module.Class and "
            "_partial_: true"
        )
    kind = located(f"{_KEY}._target_", str(node["_target_"]), folders)
    if not (_is_module(kind) or (inspect.isfunction(kind) and _takes_dim(kind))):
        raise InputError(
            f"{_KEY}._target_: {node['_target_']} is neither an nn.Module nor a function with the "
            "argument dim; name one of those"
        )

    def make(dim: int) -> Any:
        keys = _arguments(node, folders)
        return kind(**keys | {"dim": dim}) if _takes_dim(kind) else kind(dim, **keys)

    return make


def source_digest(node: Any, folders: Sequence[str]) -> str:
    """Return a digest of the file that defines a user's network, since a result depends on it. What
    that file imports is not seen."""
    if not isinstance(node, Mapping):
        return ""
    parts = str(node.get("_target_")).split(".")[:-1]
    stems = [Path(folder, *parts) for folder in (*folders, *sys.path)]
    files = (file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py"))
    found = next(filter(Path.is_file, files), None)
    return hashlib.sha256(found.read_bytes()).hexdigest() if found else ""


def _is_module(kind: Any) -> bool:
    from torch import nn

    return isinstance(kind, type) and issubclass(kind, nn.Module)


def _takes_dim(kind: Callable[..., Any]) -> bool:
    return "dim" in inspect.signature(kind).parameters


def _arguments(node: Mapping[str, Any], folders: Sequence[str]) -> dict[str, Any]:
    own = {key: value for key, value in node.items() if key not in ("_target_", "_partial_")}
    return {key: _built(value, folders) for key, value in own.items()}


def _built(value: Any, folders: Sequence[str]) -> Any:
    """Return an argument with the modules in it built, such as an activation."""
    if isinstance(value, list):
        return [_built(item, folders) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_target_" not in value:
        return _arguments(value, folders)
    kind, keys = located(_KEY, str(value["_target_"]), folders), _arguments(value, folders)
    if not _is_module(kind):
        raise InputError(f"{_KEY}: {value['_target_']} is no nn.Module; give a plain value instead")
    return functools.partial(kind, **keys) if value.get("_partial_") else kind(**keys)
