import itertools

import numpy as np
import pytest

from convexnet.bodies.reading import read_bodies, read_body

CUBE = np.array(list(itertools.product((0.0, 1.0), repeat=3)))


def rectangle(width, left=0):
    return np.array([[left, 0], [left + width, 0], [left + width, 1], [left, 1]])


@pytest.fixture
def saved(tmp_path):
    """The name tells nothing, so the content must."""

    def call(content):
        with open(tmp_path / "data.dat", "wb") as file:
            if callable(content):
                content(file)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data.dat"

    return call


@pytest.fixture
def read(saved):
    def call(content, **keys):
        body, said = read_body(saved(content), **keys)
        return body.volume().item(), "\n".join(said)

    return call


@pytest.fixture
def volumes(saved):
    def call(content, **keys):
        objects = read_bodies(saved(content), **keys)
        return {name: each().body.volume().item() for name, each in objects.items()}

    return call
