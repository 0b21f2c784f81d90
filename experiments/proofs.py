"""`make proofs`: search for each record, certify its shape, and verify the certificate."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import convexnet as cn
from convexnet.errors import nearest
from convexnet.io.folder import RunFolder
from experiments.bench.meter import Row, table


class Record(NamedTuple):
    keys: list[str]
    formula: str
    to_beat: float


def _eigenvalue(k: int) -> Record:
    published = cn.Eigenvalue(k=k).reference()
    assert published is not None
    return Record(
        ["problem=eigenvalue", f"problem.k={k}"], f"dirichlet({k}) * area", published.value
    )


RECORDS = {f"lambda{k}": _eigenvalue(k) for k in (2, *range(4, 11))}
RECORDS["heil"] = Record(
    ["problem=custom", "problem.dim=3", "problem.minimize=volume", "problem.subject_to=width>=1"],
    "volume",
    1 / 3,  # The regular tetrahedron's.
)


def _convexnet(*arguments: object) -> tuple[str, float]:
    """Return the command's output and its time."""
    command = [sys.executable, Path(__file__).parents[1] / "train.py", *map(str, arguments)]
    begun = time.monotonic()
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout  # type: ignore[arg-type]
    return output, round(time.monotonic() - begun, 1)


def prove(name: str, folder: Path) -> Row:
    """A search that was finished earlier is kept, and one that was begun is resumed."""
    record, run, file = RECORDS[name], RunFolder(folder / name), folder / f"{name}.json"
    if not run.finished:
        keys = [f"resume={run.path}"] if run.config() else record.keys
        _convexnet(*keys, "wandb.mode=disabled", f"hydra.run.dir={run.path}")
    output, certifying = _convexnet("certify", run.path, record.formula, "-o", file, "--json")
    found = json.loads(output)
    return {
        "record": " with ".join([record.formula, *found["constraints"]]),
        "to beat": f"{record.to_beat:.6g}",
        "proved": str(found["upper"]),
        "certify, s": certifying,
        "verify, s": _convexnet("verify", file)[1],
        "MB": round(file.stat().st_size / 1e6, 2),
        "beaten": "yes" if found["upper"] < record.to_beat and not found["unproved"] else "NO",
    }


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("make proofs", description=__doc__)
    parser.add_argument("names", nargs="*", help="records; by default all")
    parser.add_argument("--folder", type=Path, default=Path("outputs/proofs"))
    options = parser.parse_args(arguments)
    for name in set(options.names) - RECORDS.keys():
        parser.error(f"there is no record {name!r}; {nearest(name, RECORDS)}")
    beaten = []

    def proved(name: str) -> Row:
        row = prove(name, options.folder)
        beaten.append(row["beaten"] == "yes")
        return row

    for line in table(map(proved, options.names or RECORDS)):
        print(line, flush=True)
    return int(not all(beaten))


if __name__ == "__main__":
    sys.exit(main())
