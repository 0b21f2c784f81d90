import numpy as np
import pytest
import torch
import trimesh

from convexnet import GaugeBody
from convexnet.bodies.distance import signed_distance
from tests.oracles import KINDS, box, directions, lumpy


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("suffix", ["obj", "stl", "ply"])
@pytest.mark.parametrize("sharpness", [3.0, 300.0, 2.0**42])
def test_meshes_are_watertight_and_convex(kind, suffix, sharpness, tmp_path):
    body = box(kind, [1, 2, -3], sharpness)
    body.mesh(1500).save(tmp_path / f"shape.{suffix}")
    mesh = trimesh.load(tmp_path / f"shape.{suffix}")
    assert mesh.is_watertight and mesh.is_winding_consistent
    assert mesh.volume == pytest.approx(mesh.convex_hull.volume, rel=1e-9)
    assert mesh.volume == pytest.approx(body.volume().item(), rel=1e-2)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dim", "width"), [(2, 1e-5), (3, 1e-2)])
def test_polytopes_bound_volume_and_perimeter(kind, dim, width):
    body = lumpy(kind, dim)
    found = body.bounds(3000)
    for name, value in [
        ("volume", body.volume()),
        ("perimeter", body.perimeter()),
        ("polar_volume", body.polar().volume()),
    ]:
        low, high = found[name]
        assert low < value < high < low * (1 + width)


def test_distances_to_a_box():
    points = directions(400, 3) * np.linspace(0.3, 3, 400)[:, None]
    excess = np.abs(points) - [0.5, 1, 1.5]
    exact = np.linalg.norm(excess.clip(0), axis=1) + excess.max(1).clip(None, 0)
    found, _ = signed_distance(box(GaugeBody, [1, 2, 3], 1e5), torch.tensor(points))
    np.testing.assert_allclose(found, exact, atol=1e-4)
