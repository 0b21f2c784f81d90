import csv
import json

import numpy as np
import pytest
import trimesh

from convexnet import GaugeBody, InputError, SupportBody, hull_of, measure
from tests.oracles import box, circle, directions, ellipsoid


def test_a_saved_shape_is_measured_within_its_bounds_and_exported(command, tmp_path):
    ellipsoid(SupportBody, [1.0, 2.0, 3.0]).save(tmp_path / "egg.npz")
    exports = [f"--export=egg.{kind}" for kind in ("obj", "stl", "ply")]
    run = command("measure", "egg.npz", "volume", "diameter / 2", "--json", *exports, folder=None)
    found = json.loads(run.out)
    assert found["volume"]["lower"] < 8 * np.pi < found["volume"]["upper"] < 1.001 * 8 * np.pi
    assert found["diameter / 2"]["value"] == pytest.approx(3)
    for kind in ("obj", "stl", "ply"):
        mesh = trimesh.load(tmp_path / f"egg.{kind}")
        assert mesh.is_watertight and mesh.volume == pytest.approx(8 * np.pi, rel=2e-3)


def test_the_hull_of_a_table_is_measured(command, tmp_path):
    (tmp_path / "square.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n0.5,0.4\n")
    run = command("measure", "square.csv", "cheeger", "perimeter", "--export=s.svg", folder=None)
    assert "cheeger = 3.772453" in run.out and "certainly between 3.99999" in run.out
    assert "<polygon" in (tmp_path / "s.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("disc.npz aria", "did you mean area"),
        ("disc.npz --export=disc.obj", ".csv or .svg"),
        ("disc.npz --export=disc.npz", "exists already"),
        ("disc.npz sqrt(-volume)", "not defined"),
        ("planes.csv", "problem=fit"),
        ("areas.txt", "problem=minkowski"),
        ("nowhere.csv", "No such file"),
    ],
)
def test_mistakes_get_one_line(command, tmp_path, arguments, words):
    ellipsoid(GaugeBody, [1.0, 1.0]).save(tmp_path / "disc.npz")
    (tmp_path / "planes.csv").write_text("nx,ny,h\n1,0,1\n0,1,2\n-1,0,1\n0,-1,3\n")
    (tmp_path / "areas.txt").write_text("4\n1\n1 0\n1\n0 1\n1\n-1 0\n1\n0 -1\n")
    run = command("measure", *arguments.split(), folder=None)
    assert run.code == 2 and words in run.err and run.err.count("\n") == 1


def test_unit_vectors_with_a_number_are_not_taken_for_points(command, tmp_path):
    np.savetxt(tmp_path / "rows.txt", np.column_stack([directions(9, 2), np.arange(9) ** 0.5]))
    assert "seems to hold directions" in command("measure", "rows.txt", folder=None).err


def test_long_boxes_are_measured_accurately():
    (slope,) = measure(box(SupportBody, [20.0, 1.0]), "torsion_gradient")
    (width,) = measure(box(SupportBody, [100.0, 10.0, 1.0]), "mean_width")
    assert slope.value == pytest.approx(0.5, abs=1e-4) and width.value == pytest.approx(55.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda: hull_of([[0, 0], [1, 1], [2, 2]]),
        lambda: hull_of([[0, 0], [1, 0], [0, 1]]).contains([[0, 0, 0]]),
        lambda: measure("shape.npz", "volume"),
        lambda: measure(hull_of([[0, 0], [1, 0], [0, 1]]), lambda shape: shape.volume <= 1),
    ],
)
def test_mistakes_in_python_are_input_errors(call):
    with pytest.raises(InputError):
        call()


def test_several_objects_get_a_row_each(command, tmp_path):
    rows = [f"{name},{r * x},{r * y}" for name, r in (("=a", 1), ("b", 2)) for x, y in circle(4)]
    (tmp_path / "t.csv").write_text("\n".join(["id,x,y", *rows, "speck,9,9"]))
    lines = command("measure", "t.csv", "area", "diameter", folder=None).out.splitlines()
    assert lines[1].startswith("object b: area = 8 ± ") and "speck: no value" in lines[2]
    first, second, speck = csv.DictReader(
        command("measure", "t.csv", "area", "--csv", folder=None).out.splitlines()
    )
    assert first["object"] == "'=a" and float(second["area"]) == pytest.approx(8)
    assert not speck["area"] and "too few" in speck["note"]
    found = json.loads(command("measure", "t.csv", "area", "--json", folder=None).out)
    assert found["objects"]["=a"]["area"]["value"] == pytest.approx(2)
    assert "area = 8" in command("measure", "t.csv", "area", "--object=b", folder=None).out
    assert "choose one" in command("measure", "t.csv", "--export=t.svg", folder=None).err
    assert "problem.object" in command("problem=fit", "problem.data=t.csv").err


def test_the_spacing_of_a_mask_is_an_option(command, tmp_path):
    np.save(tmp_path / "m.npy", np.pad(np.ones((5, 11), bool), 4))
    assert "area = 60 " in command("measure", "m.npy", "area", "--spacing=0.5,3", folder=None).out
    assert "--spacing=0.5,0.5" in command("measure", "m.npy", "--spacing=1,2,3", folder=None).err
