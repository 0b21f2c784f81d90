"""What the user sees: a bar on a terminal, plain lines elsewhere, and the closing summary."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from convexnet.io.console import say
from convexnet.status import with_error

_SECONDS_BETWEEN_LINES = 5.0

Item = TypeVar("Item")


class Progress:
    """The display of a run's progress: a bar if one is asked for or on a terminal, and else a line
    now and then. A `quiet` one shows only a bar that is asked for."""

    def __init__(self, name: str, steps: int | None, quiet: bool, bar: bool = False) -> None:
        self.quiet, self.printed, self.bar = quiet, time.monotonic(), None
        if bar or (sys.stderr.isatty() and not quiet):
            from tqdm import tqdm

            self.bar = tqdm(desc=name, total=steps, unit=" steps", leave=False, dynamic_ncols=True)

    def show(self, row: Mapping[str, float]) -> None:
        text = f"stage {row['stage']}, value {row.get('value', row.get('loss', math.nan)):.8g}"
        text = f"descent {row['restart'] + 1}, {text}" if row["restart"] else text
        if "checked" in row:
            text += f", checked {row['checked']:.8g} ± {row['error']:.1e}"
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)
            self.bar.update(0 if "checked" in row else 1)
        elif not self.quiet:
            wait = _SECONDS_BETWEEN_LINES / (10 if "checked" in row else 1)
            if time.monotonic() - self.printed > wait:
                self.printed = time.monotonic()
                say(f"[{row['seconds']:6.1f} s] step {row['step']}: {text}")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def counted(items: Iterable[Item], total: int, name: str) -> Iterator[Item]:
    """Pass the items on, and show how many have come: by a bar on a terminal, and else by a line
    now and then."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, name, total, leave=False, dynamic_ncols=True)
        return
    began = printed = time.monotonic()
    for done, item in enumerate(items, 1):
        if (now := time.monotonic()) - printed > _SECONDS_BETWEEN_LINES:
            printed, left = now, (now - began) * (total / done - 1)
            say(f"{name}: {done} of {total}, about {left:.0f} s to go", error=True)
        yield item


def summary(result: Mapping[str, Any]) -> str:
    lines = [
        f"{result['problem']}: {result['label']} = {with_error(result['value'], result['error'])}"
    ]
    if reference := result["reference"]:
        lines.append(f"  published: {reference['value']:.8g} ({reference['source']})")
    lines += [f"  {line}" for line in result["details"]]
    lines += [f"  note: {note}" for note in result["notes"]]
    effort = f"{result['evaluations']} evaluations, {result['seconds']:.1f} s"
    lines.append(f"  status: {result['status']} ({effort}): {result['message']}")
    return "\n".join(lines)
