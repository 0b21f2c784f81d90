"""Formulas as people type them: Hydra's second pair of quotes is added where it is needed."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException


def quoted(word: str) -> str:
    """Return a command-line word as Hydra can read it. One that it reads already stays as it is.

    Commas outside brackets still separate the values of a sweep, or the items of a list.
    """
    match = re.fullmatch(r"(\+*problem\.\w+)=(.+)", word, re.DOTALL)
    if not match:
        return word
    if match[1].endswith(".object") and re.fullmatch(r"[-+]?[\d._]+(?:[eE][-+]?\d+)?", match[2]):
        # A label is text, in which 1.10 is not 1.1. A plain whole number loses nothing.
        return word if re.fullmatch(r"0|-?[1-9]\d*", match[2]) else f"{match[1]}={_value(match[2])}"
    try:
        OverridesParser.create().parse_overrides([word])
    except HydraException:
        return f"{match[1]}={_values(match[2])}"
    return word


def _values(text: str) -> str:
    return ",".join(_value(part.strip()) for part in _split(text))


def _value(text: str) -> str:
    if text[:1] + text[-1:] == "[]":
        return f"[{_values(text[1:-1])}]"
    if text[:1] + text[-1:] in ('""', "''"):
        return text
    return '"' + re.sub(r'(\\*)("|$)', lambda m: 2 * m[1] + '\\"' * len(m[2]), text) + '"'


def _split(text: str) -> list[str]:
    """Split at the commas that stand outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""\"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        if token in ("(", "["):
            depth += 1
        elif token in (")", "]"):
            depth -= 1
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return parts
