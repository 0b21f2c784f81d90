"""A run's settings as one flat table, with the choice of each group and without `auto` or null."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from convexnet.runner.config import GROUPS, Config

if TYPE_CHECKING:
    from convexnet.problems.solving import Prepared

_PLAIN = (bool, int, float, str, list, tuple)


def flattened(section: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested keys as dotted ones. A group's class stands under its name, and the whole
    path of an inner node's class under that node's key."""
    flat: dict[str, Any] = {}
    for key, value in section.items():
        if isinstance(value, Mapping):
            flat |= flattened(value, f"{prefix}{key}.")
        elif key == "_target_":
            flat[prefix.rstrip(".")] = (
                str(value) if prefix.count(".") > 1 else str(value).split(".")[-1]
            )
        elif key != "_partial_":
            flat[prefix + key] = value
    return flat


def as_given(config: Config, choices: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that are not left open. `choices` names each group's option."""
    flat = flattened({key: value for key, value in config.items() if key != "wandb"})
    flat |= {group: choices[group] for group in GROUPS if choices.get(group)}
    return {key: value for key, value in flat.items() if value not in (None, "auto")}


def resolved(config: Config, choices: Mapping[str, str], search: Prepared) -> dict[str, Any]:
    """Return the settings with what the run has chosen for the open ones. A key that has no effect,
    or sets no limit, is left out."""
    import torch

    setup, problem = search.setup, search.problem
    parts = {"problem": problem, "optimizer": setup.optimizer, "solver": setup.solver}
    chosen: dict[str, Any] = {group: part.name for group, part in parts.items()}
    for group, part in (parts | {"parametrization": setup.parametrization}).items():
        values = {key: getattr(part, key, None) for key in config[group] if key != "_target_"}
        chosen |= {f"{group}.{k}": x for k, x in values.items() if isinstance(x, _PLAIN)}
    size = len(setup.group)
    chosen |= {
        "parametrization": setup.kind,
        "quadrature": setup.quadrature.name,
        "device": setup.like.device.type,
        "device.type": setup.like.device.type,
        "device.dtype": str(setup.like.dtype).removeprefix("torch."),
        "device.threads": torch.get_num_threads(),
        "restarts": search.restarts,
        "symmetry": f"group of order {size}" if size > 1 else "none",
    }
    given = as_given(config, choices)
    for group in GROUPS:
        if choices.get(group) in (None, "auto"):
            given.pop(group, None)
    settings = chosen | search.method.resolved(setup) | given
    idle = tuple(f"{key}." for key in problem.unused())
    return {
        key: value
        for key, value in sorted(settings.items())
        if value not in (None, "auto") and not f"{key}.".startswith(idle)
    }
