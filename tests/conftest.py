import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

# Set before anything imports wandb or NumPy: no test may reach wandb's service.
# The developer's keys, server and settings are hidden, so a test that asks to go online cannot.
for name in [name for name in os.environ if name.startswith("WANDB_")]:
    del os.environ[name]
WANDB_HOME = tempfile.TemporaryDirectory(prefix="wandb-")
os.environ.update(WANDB_MODE="disabled", WANDB_ERROR_REPORTING="false", NETRC=os.devnull)
os.environ.update(WANDB_CONFIG_DIR=WANDB_HOME.name, WANDB_CACHE_DIR=WANDB_HOME.name)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

from hypothesis import settings  # noqa: E402

settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]


def pytest_collection_finish():
    """Keep the garbage collector from searching the imported modules again and again."""
    gc.freeze()


def outcome(code, out, err, folder):
    file = folder / "result.json"
    result = json.loads(file.read_text()) if file.exists() else None
    return SimpleNamespace(code=code, out=out, err=err, folder=folder, result=result)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command line in this process, in a temporary folder."""
    from convexnet.runner.command import run

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(*arguments, folder="run"):
        key = "hydra.sweep.dir" if "-m" in arguments else "hydra.run.dir"
        place = [f"{key}={folder}"] if folder else []
        monkeypatch.setattr(sys, "argv", ["convexnet", *map(str, arguments), *place])
        try:
            run()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return outcome(code, *capsys.readouterr(), tmp_path / (folder or "run"))

    return call


@pytest.fixture
def process(tmp_path):
    """Start train.py as a process of its own."""
    started = []

    def start(*arguments, **environment):
        started.append(
            subprocess.Popen(
                [sys.executable, ROOT / "train.py", *map(str, arguments)],
                cwd=tmp_path,
                env=os.environ | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        return started[-1]

    yield start
    for child in started:
        child.kill()
        child.wait()
        child.stdout.close()


@pytest.fixture
def no_estimate(monkeypatch):
    """Leave out the closing estimate of the remaining gain. It runs outside the budget, and so
    takes most of the time of a run that a test cuts short."""
    monkeypatch.setattr("convexnet.search.driver.search.Search.test", lambda self: None)


@pytest.fixture
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public sample files are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    """Headless Chromium, kept from every outside host."""
    from selenium import webdriver

    from tests.oracles import missing

    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        missing("Chromium with its driver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless use-angle=swiftshader enable-unsafe-swiftshader disable-quic"
    flags += " no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1300,900"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in [*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('browser')}"]:
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as running:
        yield running
