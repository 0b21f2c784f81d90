"""Every public name documents its arguments, and has an example that runs."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import convexnet as cn
from experiments.pages import ROOT


def arguments_of(item):
    if dataclasses.is_dataclass(item):
        return {field.name for field in dataclasses.fields(item) if field.init}
    if inspect.isclass(item) and issubclass(item, cn.Body):
        item = cn.Body.__init__
    elif inspect.isclass(item) and (
        issubclass(item, Exception | str)
        or item.__init__ is object.__init__
        and not issubclass(item, tuple)
    ):
        return set()
    return set(inspect.signature(item).parameters) - {"self"}


@pytest.mark.parametrize("name", cn.__all__)
def test_the_arguments_are_those_that_are_documented(name):
    text = inspect.getdoc(getattr(cn, name))
    listed = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    assert set(re.findall(r"(?m)^    (\w+): ", listed)) == arguments_of(getattr(cn, name))
    assert ">>> " in text and f"`{name}`" in (ROOT / "docs" / "api.md").read_text("utf-8")
    assert f"convexnet.{name}\n" in (ROOT / "docs" / "site" / "reference.md").read_text("utf-8")


@pytest.mark.ci
def test_the_examples_run(tmp_path):
    """Some of them register functionals and solvers, so they get a process of their own."""
    command = [sys.executable, "-m", "tests.test_docstrings", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stdout + run.stderr


if __name__ == "__main__":
    runner, names = doctest.DocTestRunner(), {"cn": cn, "np": np, "torch": torch}
    names |= {"folder": Path(sys.argv[1]), "__name__": "__main__"}
    for public in cn.__all__:
        text = inspect.getdoc(getattr(cn, public))
        runner.run(doctest.DocTestParser().get_doctest(text, dict(names), public, None, 0))
    sys.exit(runner.failures > 0 or runner.tries < len(cn.__all__))
