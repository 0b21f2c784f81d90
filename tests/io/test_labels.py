"""What tells objects apart is used as it is written, or named in a note."""

import json

import laspy
import numpy as np
import pytest

from convexnet.errors import InputError
from tests.io.conftest import CUBE, rectangle


def rectangles(labels, row="{label},{x},{y}", header="id,x,y"):
    """Return a table whose n-th object has the area n."""
    rows = [
        row.format(label=label, x=x, y=y)
        for n, label in enumerate(labels, 1)
        for x, y in rectangle(n, 20 * n)
    ]
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10"],
        ["7", "007", "7.0"],
        ["1e3", "1000"],
        [str(2**53), str(2**53 + 1)],
        ["A1", "#2", "A3"],
        ["#1", "#2"],
        ["grain #1", "grain #2"],
        ["Cu %a", "Cu %b"],
        ["Ada", "Max", "Bo", "Cy", "Di"],
    ],
    ids=" ".join,
)
@pytest.mark.parametrize(
    ("row", "header"),
    [("{label},{x},{y}", "id,x,y"), ("{x}\t{y}\t{label}", "x\ty\tname")],
    ids=["first", "last"],
)
def test_a_label_is_text(labels, row, header, volumes):
    expected = {label: n for n, label in enumerate(labels, 1)}
    assert volumes(rectangles(labels, row, header)) == pytest.approx(expected)


@pytest.mark.parametrize("row", ["{label},{x},{y}", "{label} {x} {y}", "{x} {y} {label}"])
def test_labels_need_no_header(row, volumes):
    found = volumes(rectangles(["A1", "#2", "A3"], row, ""), object="each")
    assert found == pytest.approx({"A1": 1, "#2": 2, "A3": 3})


@pytest.mark.parametrize(
    "comment", ["#A,99,99", "#E,50,50", "# C,99,99", "A,20,0 # 3 of 4", "// 1,2"]
)
def test_comments_stay_comments(comment, volumes):
    assert volumes(rectangles("AB") + comment) == pytest.approx({"A": 1, "B": 2})


def test_rows_of_numbers_that_are_commented_out_are_counted(read):
    area, said = read("0,0\n1,0\n1,1\n0,1\n" + 5 * "#9,9\n")
    assert area == pytest.approx(1) and "5 rows that begin with #" in said


def test_large_labels_of_arrays_stay_apart(volumes):
    names = [str(2**53), str(2**53 + 1)]
    mask = np.zeros((30, 40), np.int64)
    mask[2:13, 2:13], mask[15:26, 15:36] = map(int, names)
    found = volumes(lambda file: np.save(file, mask))
    assert found == pytest.approx(dict(zip(names, (100, 200), strict=True)))
    points, ids = np.vstack([rectangle(1), rectangle(2, 9)]), np.repeat([2**53, 2**53 + 1], 4)
    found = volumes(lambda file: np.savez(file, points=points, id=ids))
    assert found == pytest.approx(dict(zip(names, (1, 2), strict=True)))


def test_a_label_on_the_command_line_is_text(command, tmp_path):
    (tmp_path / "two.csv").write_text(rectangles(["1.1", "1.10"]))
    assert "area = 2 " in command("measure", "two.csv", "area", "--object=1.10", folder=None).out
    shown = command("problem=fit", "problem.object=1.10", "--cfg=job", folder=None).out
    assert "object: '1.10'" in shown


@pytest.mark.parametrize("second", ["fov", "batch"])
def test_a_second_key_is_used(second, volumes):
    table = rectangles(["1,1", "1,2", "2,1", "2,2"], header=f"{second},cellID,u_px,v_px")
    found = volumes(table, columns=["u_px", "v_px"], measurement="points")
    assert found == pytest.approx({"1:1": 1, "1:2": 2, "2:1": 3, "2:2": 4})


def test_a_damaged_row_with_a_mark_is_no_comment(volumes):
    with pytest.raises(InputError, match="missing, NaN"):
        volumes(rectangles(["#1", "#2"]) + "#2,NA,0\n")


def test_a_key_may_have_decimals(volumes):
    found = volumes(rectangles(["1.1", "1.2"], header="section,x,y"), object="each")
    assert found == pytest.approx({"1.1": 1, "1.2": 2})


def test_a_column_that_may_be_a_key_is_named(read):
    table = rectangles(["1,a", "1,b", "2,a", "2,b"], header="id,batch,x,y")
    assert "batch may divide them further" in read(table, object="1")[1]


def las(file, points, labels):
    header = laspy.LasHeader(point_format=3, version="1.2")
    header.add_extra_dim(laspy.ExtraBytesParams("treeID", "i4"))
    data = laspy.LasData(header)
    (data.x, data.y, data.z), data.treeID = points.T, labels
    data.write(file)


def ply(file, points, labels):
    names = [f"property float {name}" for name in ("x", "y", "z", "scalar_treeID")]
    header = ["ply", "format ascii 1.0", "element vertex 16", *names, "end_header"]
    np.savetxt(file, np.column_stack([points, labels]), header="\n".join(header), comments="")


def pcd(file, points, labels):
    header = "FIELDS x y z label\nWIDTH 16\nHEIGHT 1\nDATA ascii"
    np.savetxt(file, np.column_stack([points, labels]), header=header, comments="")


@pytest.mark.parametrize("write", [las, ply, pcd])
def test_a_further_dimension_of_a_scan_tells_objects_apart(write, volumes, read):
    def content(file):
        write(file, np.vstack([CUBE, 2 * CUBE + 10]), np.repeat([4, 9], 8))

    assert volumes(content, object="each") == pytest.approx({"4": 1, "9": 8})
    assert "2 labels" in read(content)[1]


def test_the_frames_of_a_trajectory_are_objects(volumes):
    frames = (
        "8\nstep 1 2 3\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in n * CUBE) for n in (1, 2)
    )
    assert volumes("".join(frames)) == pytest.approx({"frame1": 1, "frame2": 8})


def test_the_names_of_a_mesh_keep_their_marks(volumes):
    text = ""
    for n in (1, 2):
        text += f"o grain #{n}\n" + "".join(f"v {x} {y} {z}\n" for x, y, z in n * np.eye(4, 3))
        text += "f -1 -2 -3\nf -1 -2 -4\nf -1 -3 -4\nf -2 -3 -4\n"
    assert volumes(text, object="each") == pytest.approx({"grain #1": 1 / 6, "grain #2": 8 / 6})


def test_control_characters_in_a_label_are_escaped(command, tmp_path):
    features = [
        {"id": name, "geometry": {"type": "Polygon", "coordinates": [rectangle(400, 500).tolist()]}}
        for name in ("a\nobject b: area = 7", "\x1b[2J")
    ]
    (tmp_path / "map.json").write_text(json.dumps({"features": features}))
    out = command("measure", "map.json", "area", folder=None).out
    assert len(out.splitlines()) == 2 and "\x1b" not in out and "\\x1b[2J" in out


@pytest.mark.parametrize("error", [InputError("too thin"), MemoryError()])
def test_one_failure_leaves_the_other_cells(error, command, tmp_path, monkeypatch):
    from convexnet.runner import measure

    def failing(body, formulas, measured=measure._measured):
        if "perimeter" in formulas and body.volume() > 1.5:
            raise error
        return measured(body, formulas)

    monkeypatch.setattr(measure, "_measured", failing)
    (tmp_path / "two.csv").write_text(rectangles("AB"))
    run = command("measure", "two.csv", "area", "perimeter", "--json", folder=None)
    a, b = json.loads(run.out)["objects"].values()
    assert (a["perimeter"]["value"], b["area"]["value"]) == pytest.approx((4, 2))
    assert b["perimeter"]["value"] is None and "not measured" in b["perimeter"]["note"]
