"""`make test-gpu`: run every problem and solver on CUDA, and compare values and times with the CPU.

It imports nothing but the library, and skips a case that needs a package which is missing.
The exit code is 1 if a result differs, a run fails, or the time ends before a required case.
"""

import argparse
import functools
import math
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import convexnet as cn
from convexnet.problems.solving import prepare
from convexnet.quadrature.sphere import Quadrature
from experiments.device_cases import QUICK, short

_SHORT_RUNS, _ONE_STEP = 1e-2, 1e-5
"""The relative difference that is allowed after a short run, whose path may turn on rounding, and
in one loss and its gradient."""
_RUN_SECONDS = 20
"""The most training of one default run."""

_PAPER: dict[str, tuple[Callable[[], Any], int, int | None]] = {
    "minkowski": (cn.Minkowski, 500, 1000),
    "fit": (cn.Fit, 100, None),
    "mahler": (functools.partial(cn.Mahler, folds=3), 30, 100_000),
    "poisson": (functools.partial(cn.Poisson, source="pentagon"), 20, 20_000),
    "torsion_gradient": (cn.TorsionGradient, 200, 100_000),
    "saint_venant": (cn.SaintVenant, 30, 10_000),
    "eigenvalue": (cn.Eigenvalue, 50, 20_000),
}
"""The paper's problems, with the units and the nodes of its author's scripts."""


class Outcome(NamedTuple):
    """What a case gives on one device: numbers to compare, their absolute `error`, a time."""

    numbers: torch.Tensor
    error: float
    seconds: float


class Trial(NamedTuple):
    """A case as a function of the device. One that is not `required` uses what time is left."""

    name: str
    run: Callable[[str], Outcome]
    tolerance: float
    required: bool = True


def _timed(work: Callable[[], Any], device: str) -> tuple[Any, float]:
    wait = torch.cuda.synchronize if device.startswith("cuda") else lambda: None
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return result, time.perf_counter() - start


def _short_run(name: str, device: str) -> Outcome:
    kind, keys, choices = QUICK[name]
    search = prepare(kind(**keys), device=device, **short(choices))
    solution, seconds = _timed(search.run, device)
    if solution.body.center.device.type != torch.device(device).type:
        raise RuntimeError(f"the body is on {solution.body.center.device}")
    return Outcome(torch.tensor([solution.value], dtype=torch.float64), 1e-6, seconds)


def _default_run(name: str, device: str) -> Outcome:
    """A run that its budget ends has no value to compare, since the devices get unequally far."""
    problem = _PAPER[name][0]()
    kind = cn.LevenbergMarquardt if problem.choices("optimizer")[0] == "lm" else cn.BFGS
    search = prepare(problem, device=device, optimizer=kind(seconds=_RUN_SECONDS))
    solution, seconds = _timed(search.run, device)
    # A residual is only asked to be below its goal, so it may differ by its own size.
    error = solution.metrics.get("gain_tolerance", abs(solution.value) / 2) + solution.error
    error = error if solution.status is cn.Status.CONVERGED else math.inf
    return Outcome(torch.tensor([solution.value], dtype=torch.float64), error, seconds)


def _one_step(name: str, as_in_the_paper: bool, device: str) -> Outcome:
    """Time the loss and its gradient. Both devices take the start that the CPU makes."""
    make, units, nodes = _PAPER[name]
    sizes: dict[str, Any] = {}
    if as_in_the_paper:
        sizes = {
            "parametrization": cn.Parametrization(units=units),
            "quadrature": Quadrature(nodes),
        }
    here, there = (prepare(make(), device=place, **sizes) for place in ("cpu", device))
    with torch.no_grad():
        body = there.setup.adopt(here.method.start(here.setup, 0))
        stage = there.method.stage(body, there.setup, cn.Level())
    evaluate = functools.partial(stage.objective.value_and_gradient, stage.start)
    (loss, gradient), _ = _timed(evaluate, device)
    seconds = min(_timed(evaluate, device)[1] for _ in range(3))
    return Outcome(torch.cat([gradient.new_tensor([loss]), gradient]).cpu(), 0.0, seconds)


def _layer(kind: type, sharpness: float, device: str) -> Outcome:
    body = kind(cn.SublinearNet(6, 96, sharpness=sharpness, device=device))
    points = body.center.new_tensor(np.random.default_rng(0).standard_normal((1000, 6)))
    if not body.contains(body.sample(100, seed=0)).all():
        raise RuntimeError("a sample lies outside the body")
    nearest, seconds = _timed(lambda: body.project(points), device)
    (gradient,) = torch.autograd.grad(nearest.square().sum(), body.network.log_beta)
    return Outcome(torch.cat([gradient[None], nearest.detach().flatten()]).cpu(), 0.0, seconds)


def trials() -> Iterator[Trial]:
    for name in QUICK:
        yield Trial(f"{name}, short run", functools.partial(_short_run, name), _SHORT_RUNS)
    for kind in (cn.GaugeBody, cn.SupportBody):
        for form, sharpness in (("smooth", 10.0), ("polytope", 2.0**42)):
            run = functools.partial(_layer, kind, sharpness)
            yield Trial(f"project, {form} {kind.kind} body", run, _ONE_STEP)
    for size, paper in (("default", False), ("paper's", True)):
        for name in _PAPER:
            run = functools.partial(_one_step, name, paper)
            yield Trial(f"{name}, one gradient, {size} size", run, _ONE_STEP)
    for name in _PAPER:
        yield Trial(f"{name}, default run", functools.partial(_default_run, name), 0.0, False)


def compared(trial: Trial, device: str) -> tuple[str, str]:
    """Return the verdict, and the rest of the trial's row in the table."""
    try:
        there, here = trial.run(device), trial.run("cpu")
    except ModuleNotFoundError as error:
        return "skipped", f"needs {error.name} | | | |"
    except Exception:
        traceback.print_exc()
        return "failed", "| | | |"
    gap, size = float((there.numbers - here.numbers).norm()), float(here.numbers.norm())
    allowed = trial.tolerance * size + here.error + there.error
    verdict = "timed only" if math.isinf(allowed) else "agrees" if gap <= allowed else "differs"
    cells = f"{float(there.numbers[0]):.8g}", f"{gap / (size or 1):.1e}"
    return verdict, " | ".join([*cells, f"{here.seconds:.3g}", f"{there.seconds:.3g} |"])


def main() -> None:
    parser = argparse.ArgumentParser("make test-gpu", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose names hold one of these")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--seconds", type=float, default=450, help="the limit on all cases")
    given = parser.parse_args()
    on_cuda = given.device.startswith("cuda")
    if on_cuda and not torch.cuda.is_available():
        print(f"skipped: PyTorch {torch.__version__} finds no CUDA device")
        return
    chosen = [t for t in trials() if not given.words or any(w in t.name for w in given.words)]
    verdicts: list[str] = []

    def conclude() -> int:
        counts = ", ".join(f"{verdicts.count(word)} {word}" for word in dict.fromkeys(verdicts))
        left = chosen[len(verdicts) :]
        late = f"; the time ended before: {'; '.join(t.name for t in left)}" if left else ""
        print(f"\nof {len(chosen)} cases: {counts or 'none'}{late}", flush=True)
        return int(bool({"failed", "differs"} & set(verdicts)) or any(t.required for t in left))

    # A kernel that hangs cannot be interrupted, so at the limit the process ends from a thread.
    watch = threading.Timer(given.seconds, lambda: os._exit(conclude()))
    watch.daemon = True
    watch.start()
    card = torch.cuda.get_device_name(given.device) if on_cuda else given.device
    print(f"{card}, PyTorch {torch.__version__}, {torch.get_num_threads()} CPU threads\n")
    print("| Case | Verdict | Value | Relative difference | CPU, s | Device, s |\n|" + "---|" * 6)
    for trial in chosen:
        verdict, row = compared(trial, given.device)
        verdicts.append(verdict)
        print(f"| {trial.name} | {verdict} | {row}", flush=True)
    watch.cancel()
    sys.exit(conclude())


if __name__ == "__main__":
    main()
