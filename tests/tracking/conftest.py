import os
import subprocess
import sys
import threading

import pytest

from tests.tracking.server import Server


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A new user in an empty folder, with a self-hosted server and no way to any other."""
    with Server() as running:
        threading.Thread(target=running.serve_forever, args=[0.05], daemon=True).start()
        (tmp_path / "home").mkdir()
        monkeypatch.chdir(tmp_path)
        for name in list(os.environ):
            if name.lower().endswith("_proxy") or name.startswith("XDG_"):
                monkeypatch.delenv(name)
        for name in ("WANDB_MODE", "WANDB_CONFIG_DIR", "NETRC"):
            monkeypatch.delenv(name)
        for name in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(name, str(tmp_path / "home"))
        monkeypatch.setenv("HTTPS_PROXY", running.url)
        yield running
        running.flowing.set()
        running.shutdown()
    assert not running.outside


@pytest.fixture
def wandb(server):
    """Run wandb's own command line."""

    def call(*arguments):
        command = [sys.executable, "-P", "-m", "wandb", *map(str, arguments)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return call


@pytest.fixture
def logged_in(server, wandb):
    wandb("login", "--no-verify", "--host", server.url, "a" * 40)
    server.requests = 0
