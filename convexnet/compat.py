"""What keeps released code and files working. Nothing else in the package knows of the past."""

from typing import Any

_RELEASED_DEFAULTS = {"convexnet.problems.fit.Fit": {"loss": ("auto", "distance")}}
"""For each class, the keys whose default has changed: today's, and the released one."""


def as_released(config: dict[str, Any], typed: list[str]) -> dict[str, Any]:
    """Return the config that the same command line gave in format 1."""
    problem = dict(config.get("problem", {}))
    for key, (now, then) in _RELEASED_DEFAULTS.get(problem.get("_target_", ""), {}).items():
        if problem.get(key) == now and f"problem.{key}" not in typed:
            problem[key] = then
    return config | {"problem": problem}
