"""One default run, measured. `compare.py` starts this file as a program in the tree of any commit,
so it uses only names that every release has."""

import json
import sys
import time
from typing import Any

import torch

import convexnet as cn


def attempt(keys: dict[str, Any], symmetry: str, seed: int) -> dict[str, Any]:
    """Solve `Custom(**keys)` on one core, and return what the run reports and its CPU time."""
    torch.set_num_threads(1)
    began = time.process_time()
    problem = cn.Custom(**keys)
    solution = cn.solve(problem, seed=seed, symmetry=symmetry)
    return {
        "value": solution.value,
        "sense": problem.sense,
        "gain": solution.metrics["remaining_gain"],
        "tolerance": solution.metrics["gain_tolerance"],
        "violation": max(solution.metrics.get("violations", {}).values(), default=0),
        "status": solution.status.value,
        "seconds": time.process_time() - began,
    }


def serve() -> None:
    """Answer each line of JSON on the standard input with the outcome of that run."""
    answers, sys.stdout = sys.stdout, sys.stderr
    for line in sys.stdin:
        print(json.dumps(attempt(**json.loads(line))), file=answers, flush=True)


if __name__ == "__main__":
    serve()
