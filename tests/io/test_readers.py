import numpy as np
import pytest
import trimesh

from convexnet import InputError
from convexnet.io import text
from convexnet.io.facets import read_facets
from convexnet.io.points import read_measurements
from tests.oracles import directions

U = directions(60, 3)
TABLES = {
    "points": (["x", "y", "z"], U * [3, 2, 1500] + [10, 0, 0]),
    "facets": (["nx", "ny", "nz", "area"], np.column_stack([U, 1 + U[:, 0] ** 2])),
}


def written(header, values, sep=",", comma=False, before=(), after=(), top=(), named=True):
    rows = [
        [repr(x).replace(".", ",") if comma else repr(x) for x in row] for row in values.tolist()
    ]
    rows = [
        [make(i) for _, make in before] + row + [make(i) for _, make in after]
        for i, row in enumerate(rows)
    ]
    names = [[name for name, _ in before] + header + [name for name, _ in after]] * named
    return "\n".join([*top, *(sep.join(row) for row in names + rows)]) + "\n"


ID = [("id", lambda i: str(i + 1))]
COLOUR = [(name, lambda i, k=k: str((37 * i + 90 * k) % 256)) for k, name in enumerate("rgb")]
LAYOUTS = {
    "plain": {},
    "tabs": {"sep": "\t"},
    "blanks": {"sep": "  "},
    "decimal commas": {"sep": ";", "comma": True},
    "title": {"top": ["Messung für Probe 12, 2024", ""]},
    "comments": {"top": ["# made by hand", "% 3 columns"]},
    "id": {"before": ID},
    "colour": {"after": COLOUR, "sep": " "},
    "label": {"after": [("remark", lambda i: "good")]},
}


def read(kind, path):
    if kind == "points":
        return read_measurements(path).points
    return np.column_stack(read_facets(path)[:2])


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_way_of_saving_gives_the_clean_result(kind, layout, tmp_path):
    header, values = TABLES[kind]
    for named in (True, False):
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"):
            for names, end in ((header, "\n"), ([name.upper() for name in header], "\r\n\r\n")):
                content = written(names, values, named=named, **LAYOUTS[layout])
                (tmp_path / "t.csv").write_bytes(content.replace("\n", end).encode(encoding))
                assert read(kind, tmp_path / "t.csv") == pytest.approx(values, rel=1e-14)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("damage", ["nan", "", "oops"])
def test_a_damaged_row_is_named(kind, damage, tmp_path):
    lines = written(*TABLES[kind]).splitlines()
    lines[7] = damage + lines[7][lines[7].index(",") :]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match="line 8"):
        read(kind, tmp_path / "t.csv")


def test_a_fourth_column_is_a_coordinate_only_if_the_points_need_it(tmp_path):
    np.savetxt(tmp_path / "four.txt", directions(500, 4))
    np.savetxt(
        tmp_path / "three.txt", np.column_stack([2 * U, np.random.default_rng(0).random(60)])
    )
    assert read("points", tmp_path / "four.txt").shape == (500, 4)
    three = read_measurements(tmp_path / "three.txt")
    assert three.points.shape == (60, 3) and "problem.columns" in three.notes[0]


def test_a_header_tells_support_values(tmp_path):
    (tmp_path / "t.csv").write_text(written(["nx", "ny", "nz", "h"], TABLES["facets"][1]))
    assert read_measurements(tmp_path / "t.csv").directions == pytest.approx(U)


@pytest.mark.parametrize("suffix", ["ply", "obj", "STL", "off"])
def test_meshes_are_read_and_damaged_ones_refused(suffix, tmp_path):
    file = tmp_path / f"box.{suffix}"
    trimesh.creation.box((2, 4, 6)).export(file, suffix.lower())
    cloud = read_measurements(file)
    assert (
        np.abs(cloud.points) == pytest.approx(np.tile([1, 2, 3], (8, 1))) and len(cloud.faces) == 12
    )
    file.write_bytes(file.read_bytes()[:20])
    with pytest.raises(InputError, match="damaged"):
        read_measurements(file)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_FILE", 100)
    np.savetxt(tmp_path / "t.txt", U)
    with pytest.raises(InputError, match="limit"):
        read_measurements(tmp_path / "t.txt")
