import numpy as np
import pytest
import torch

from convexnet import InputError, SublinearNet, hull_of, load, symmetry_group
from tests.oracles import KINDS, Saved, directions, lumpy


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tied", [False, True])
def test_the_file_follows_its_documented_formula(kind, tied, tmp_path):
    network = SublinearNet(3, 7, group=symmetry_group("tetrahedral", 3), tied=tied)
    body, u = lumpy(kind, 3).replace(network), directions(30, 3)
    body.save(tmp_path / "shape.npz")
    expected = body(torch.tensor(u)).detach()
    np.testing.assert_allclose(Saved(tmp_path / "shape.npz").boundary(u), expected, atol=1e-13)
    torch.testing.assert_close(load(tmp_path / "shape.npz")(torch.tensor(u)), expected)


FORMAT_1 = {
    "format": 1,
    "kind": "gauge",
    "weight": np.zeros((2, 2)),
    "beta": 1 / np.log(2),
    "group": np.eye(2)[None],
    "transform": np.diag([2.0, 3.0]),
    "center": [1.0, 0.0],
}


def test_format_1_opens(tmp_path):
    np.savez(tmp_path / "shape.npz", **FORMAT_1)
    assert load(tmp_path / "shape.npz").volume().item() == pytest.approx(6 * np.pi)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "newer release"),
        ({"kind": "blob"}, "gauge or support"),
        ({"beta": np.nan}, "finite"),
        ({"center": [0.0]}, "sizes"),
        ({"weight": np.full((2, 2), 9.0)}, "not positive"),
        ({"weight": np.array([{}], dtype=object)}, "not a readable"),
    ],
)
def test_a_damaged_shape_is_refused(change, cause, tmp_path):
    np.savez(tmp_path / "shape.npz", **FORMAT_1 | change)
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "shape.npz")


@pytest.mark.parametrize("name", ["shape.svg", "shape.OBJ"])
def test_an_archive_is_not_saved_under_the_name_of_a_drawing(name, tmp_path):
    with pytest.raises(InputError, match="--export"):
        hull_of([[0, 0], [1, 0], [0, 1]]).save(tmp_path / name)
    assert not list(tmp_path.iterdir())
