"""Print the benchmarks as Markdown: `python -m experiments.bench [SECTION...]`."""

import argparse
import os
import platform

import torch

from convexnet.errors import nearest
from convexnet.runner.device import Device
from experiments.bench import commands, costs, layer, polytopes
from experiments.bench.energies import energies
from experiments.bench.meter import table
from experiments.bench.race import CASES, race

_PARTS = ("kernel", "growth", "points", "symmetry", "solvers", "waits")
SECTIONS = (
    "race",
    "descents",
    "hunts",
    "release",
    "cores",
    "crowding",
    "runner",
    "energies",
    "projection",
    "layer",
    *_PARTS,
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--seconds", type=float, default=60, help="for each run of a peer")
    parser.add_argument("--problem", action="append", choices=CASES, help="race only this one")
    options = parser.parse_args()
    for section in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {section}; {nearest(section, SECTIONS)}")
    Device(threads=1).claim()
    print(f"{platform.machine()}, {os.cpu_count()} cores, PyTorch {torch.__version__}")
    for section in options.sections or SECTIONS:
        print(f"\n## {section}\n")
        if section == "race":
            rows = race(options.seconds, options.problem or list(CASES))
        elif section == "descents":
            rows = polytopes.descents()
        elif section == "energies":
            rows = energies()
        elif section in ("projection", "layer"):
            rows = getattr(layer, section)()
        elif section == "hunts":
            rows = polytopes.hunts(options.seconds)
        elif section == "release":
            rows = commands.release(options.seconds)
        else:
            rows = getattr(costs if section in _PARTS else commands, section)()
        for line in table(rows):
            print(line, flush=True)


if __name__ == "__main__":
    main()
