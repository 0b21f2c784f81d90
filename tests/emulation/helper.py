"""A stand-in for a GPU, on which a test runs if it is marked `@emulated`.

PyTorch cannot forget a backend, so these tests run in one helper process, the only one to import
`tests.emulation.backend`.
"""

import functools
import importlib
import multiprocessing
import traceback
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import pytest

GPU = "mock:0"


def emulated(test):
    """Run the test where the device `GPU` exists. Its arguments must be picklable."""

    @functools.wraps(test)
    def delegate(**arguments):
        from torch.utils import backend_registration

        from tests.oracles import missing

        if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
            missing("a PyTorch that takes backends written in Python")
        try:
            failure = _helper().submit(_attempt, test.__module__, test.__name__, arguments).result()
        except BrokenExecutor:
            _helper.cache_clear()
            raise
        if failure:
            pytest.fail(failure, pytrace=False)

    return delegate


@functools.cache
def _helper():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _attempt(module, name, arguments):
    from tests.emulation import backend

    try:
        with backend.watched():
            getattr(importlib.import_module(module), name).__wrapped__(**arguments)
    except (Exception, SystemExit, pytest.fail.Exception):
        return traceback.format_exc()
    return None
