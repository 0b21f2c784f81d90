"""Hydra's complaints about a command line, as one line with a remedy."""

import re
from pathlib import Path
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException

from convexnet.errors import InputError, nearest


def explain(error: BaseException, config_folder: Path) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return text
    for part, extra in (("launcher/submitit_", "slurm"), ("sweeper/optuna", "optuna")):
        if part in (getattr(error, "missing_cfg_file", None) or ""):
            return f"this needs an extra that is not installed; run pip install '.[{extra}]'"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, option = error.missing_cfg_file.rpartition("/")
        return f"{group} cannot be {option!r}; {nearest(option, error.options)}"
    if isinstance(error, OverrideParseException):
        key, equals, value = error.override.partition("=")
        if not equals:
            return f"cannot read {key!r}; write settings as key=value, and see --help"
        return f"cannot read the value of {key}; put it in two pairs of quotes: '{key}=\"{value}\"'"
    if found := re.search(r"Ambiguous value for argument '(.*?)=(.*?)' 1\.", text):
        return (
            f"{found[1]} has several values; add -m to sweep, or make them a list, as in "
            f"{found[1]}='[{found[2].replace(chr(34), '')}]'"
        )
    if found := re.search(r"Could not override '([^']+)'", text):
        return _unknown_key(found[1], error.__cause__, config_folder)
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename}: {error.strerror}; choose another path"
    return f"{text.split(' full_key:')[0].rstrip('. ')}; see --help"


def _unknown_key(key: str, cause: Any, config_folder: Path) -> str:
    node = getattr(cause, "parent_node", None)
    known = [str(name) for name in node or () if name not in ("_target_", "hydra")]
    section, _, name = key.rpartition(".")
    hint = nearest(name, known) if known else "see --help"
    owners = [
        f"{section}={file.stem}"
        for file in sorted((config_folder / section).glob("*.yaml") if section else ())
        if re.search(rf"^\s*{re.escape(name)}:", file.read_text(encoding="utf-8"), re.MULTILINE)
    ]
    if owners:
        return f"{key} is no key of this {section}, only of {', '.join(owners)}; {hint}"
    return f"there is no key {key}; {hint}"
