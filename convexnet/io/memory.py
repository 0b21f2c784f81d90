"""The limits on what is read. A reader claims the memory that it will need before it takes it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from convexnet.errors import InputError
from convexnet.settings import FilePath
from convexnet.threads import control_groups

MOST_MEMORY = 4 * 10**9
_SMALL = 10**7
"""Claims of up to this many bytes are granted without asking the system."""


def claim(need: float, path: FilePath, remedy: str = "keep a random subset of its rows") -> None:
    """Refuse a file whose reading takes `need` bytes, if the limit or what is free is less."""
    if need > MOST_MEMORY:
        room = f"the limit of {MOST_MEMORY / 1e6:.0f} MB"
    elif need > _SMALL and need > (free := min(_allowances(), default=need)):
        room = f"the {max(free, 0) / 1e6:.0f} MB that are free"
    else:
        return
    raise InputError(
        f"reading {path} would take {need / 1e6:.0f} MB of memory, more than {room}; {remedy}"
    )


def _allowances() -> Iterator[int]:
    """Yield the bytes that the machine, the control groups and the process's own limits leave.
    Only Linux tells them."""
    with contextlib.suppress(OSError, KeyError):
        yield _kilobytes(Path("/proc/meminfo"))["MemAvailable"]
    with contextlib.suppress(OSError, KeyError):
        used = _kilobytes(Path("/proc/self/status"))
        limits = Path("/proc/self/limits").read_text()
        for name, key in (("address space", "VmSize"), ("data size", "VmData")):
            if limit := re.search(rf"Max {name} +(\d+)", limits):
                yield int(limit[1]) - used[key]
        for group in control_groups("memory"):
            for name in ("memory.max", "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):
                    yield int((group / name).read_text()) - used["VmRSS"]


def _kilobytes(file: Path) -> dict[str, int]:
    """Return, in bytes, the entries of a /proc file that are given in kB."""
    rows = re.findall(r"^(\w+):\s+(\d+) kB", file.read_text(errors="replace"), re.MULTILINE)
    return {name: 1024 * int(size) for name, size in rows}
