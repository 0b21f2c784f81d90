"""Each kind of file is written here from one known body, and must give that body back."""

import bz2
import gzip
import json
import pickle
import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import trimesh
from PIL import Image
from scipy.spatial import ConvexHull
from scipy.spatial.distance import pdist

from convexnet import Fit, InputError, Measurements, hull_of, solve
from convexnet.io import text
from convexnet.io.facets import read_facets
from convexnet.io.points import read_measurements
from tests.oracles import circle, directions

POINTS = (directions(40, 3) * [3, 2, 1]).round(4)
HULL = ConvexHull(POINTS)
FACES, N, M = HULL.simplices, len(POINTS), len(HULL.simplices)
PARCEL = [[0, 0], [400, 0], [500, 200], [300, 450], [0, 300], [0, 0]]


def lines(rows, before="", numbered=False):
    cells = ([n] * numbered + list(row) for n, row in enumerate(np.asarray(rows).tolist(), 1))
    return "".join(before + " ".join(map(str, row)) + "\n" for row in cells)


def ply(order, faces):
    head = f"ply\nformat binary_{order}_endian 1.0\nelement vertex {N}\nproperty uchar red\n"
    head += "".join(f"property double {axis}\n" for axis in "xyz")
    head += f"element face {len(faces)}\nproperty list uchar int vertex_indices\nend_header\n"
    sign = "<" if order == "little" else ">"
    rows = [struct.pack(f"{sign}B3d", 7, *point) for point in POINTS]
    rows += [struct.pack(f"{sign}B{len(face)}i", len(face), *face) for face in faces]
    return head.encode() + b"".join(rows)


def las():
    head = bytearray(b"LASF".ljust(227, b"\0"))
    struct.pack_into("<BB", head, 24, 1, 2)
    struct.pack_into("<HIIBHI", head, 94, 227, 227, 0, 0, 20, N)
    struct.pack_into("<6d", head, 131, 1e-4, 1e-4, 1e-4, 5e5, 4e6, 0)
    return bytes(head) + b"".join(
        struct.pack("<3i8x", *p) for p in (POINTS * 1e4).round().astype(int)
    )


def glb():
    scene = trimesh.Scene()
    scene.add_geometry(trimesh.Trimesh(POINTS / 2, FACES), transform=np.diag([2, 2, 2, 1.0]))
    return scene.export(file_type="glb")


def xlsx(file):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("scan")
    for row in [
        ["Sample 3"],
        [],
        ["id", "x", "y", "z"],
        *([n, *p] for n, p in enumerate(POINTS.tolist())),
    ]:
        sheet.append(row)
    sheet.append(["Total", *POINTS.sum(0) + 50])
    book.save(file)


VTK = f"# vtk DataFile Version 3.0\nscan\n%s\nDATASET POLYDATA\nPOINTS {N} double\n"
PCD = f"VERSION .7\nFIELDS i x y z\nSIZE 8 8 8 8\nTYPE F F F F\nWIDTH {N}\nHEIGHT 1\nDATA %s\n"
SHADED = np.column_stack([np.arange(N), POINTS])
POSE = "0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 0 0 0\n0 1 0 0\n0 0 1 0\n%s 1\n"
FILES = {
    "damit": f"{N} {M}\n" + lines(POINTS) + lines(FACES + 1),
    "damit without counts": "# an asteroid\n" + lines(POINTS) + lines(FACES),
    "pds": lines(POINTS, "v ") + lines(FACES + 1, "f "),
    "pds numbered": f"{N}\n" + lines(POINTS, "", True) + f"{M}\n" + lines(FACES + 1, "", True),
    "vtk": VTK % "ASCII"
    + lines(POINTS.reshape(-1, 12))
    + f"POLYGONS {M} {4 * M}\n"
    + lines(FACES, "3 "),
    "vtk binary": (VTK % "BINARY").encode() + POINTS.astype(">f8").tobytes(),
    "pcd": PCD % "ascii" + lines(SHADED),
    "pcd binary": (PCD % "binary").encode() + SHADED.tobytes(),
    "ply with mixed faces": ply("little", [*FACES.tolist(), [0, 1, 2, 3]]),
    "ply big-endian": ply("big", FACES.tolist()),
    "off with colours": f"COFF {N} {M} 0\n"
    + lines(np.hstack([POINTS, POINTS]))
    + lines(FACES, "3 "),
    "ptx": "3\n7\n"
    + POSE % "0 0 0"
    + lines([*POINTS[:20], [0, 0, 0]])
    + "4\n5\n"
    + POSE % "9 0 0"
    + lines(POINTS[20:] - [9, 0, 0]),
    "las": las(),
    "glb": glb(),
    "gzip": gzip.compress(lines(POINTS).encode()),
    "bzip2": bz2.compress((lines(POINTS, "v ") + lines(FACES + 1, "f ")).encode()),
    "npz": lambda file: np.savez(file, normals=-POINTS / 9, points=POINTS),
    "npz of columns": lambda file: np.savez(file, **dict(zip("xyz", POINTS.T, strict=True))),
    "mat": lambda file: scipy.io.savemat(file, {"P": POINTS.T, "note": "a scan"}),
    "xlsx": xlsx,
}


@pytest.mark.parametrize("name", FILES)
def test_a_format_is_recognised_and_a_cut_file_refused(name, read, tmp_path):
    volume, said = read(FILES[name])
    assert volume == pytest.approx(HULL.volume, rel=1e-6) and said.startswith(f"read {N} ")
    whole = (tmp_path / "data.dat").read_bytes()
    if name not in ("pds", "damit without counts"):  # These announce nothing.
        with pytest.raises(InputError):
            read(whole[: int(0.9 * len(whole))])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (pickle.dumps([1, 2]), "pickle"),
        (b"\x89HDF\r\n\x1a\n" + bytes(50), "HDF5"),
        (b"MATLAB 7.3 MAT-file" + bytes(50), "-v7"),
        ('<?xml version="1.0"?>\n<VTKFile type="PolyData">1 2 3', "legacy VTK"),
        ("ISO-10303-21;\n#1=CARTESIAN_POINT(1,2,3);", "STEP"),
        (lambda file: np.savez(file, points=np.array([{}, 1, 2])), "no plain arrays"),
        (lambda file: zipfile.ZipFile(file, "w").writestr("a.csv", "1,2"), "ZIP"),
        (lambda file: Image.linear_gradient("L").save(file, "png"), "threshold"),
        (lines(POINTS) + lines(FACES + 70), "seem to be faces"),
        (lines(np.column_stack([np.arange(20), np.arange(20) ** 0.5 - 2])), "counts the rows"),
        (lines(np.column_stack([np.arange(0, 360, 10), 2 + circle(36)[:, 0]])), "each angle"),
        ("lat,lon\n10.1,8.2\n50.2,8.3\n50.1,48.4\n", "project"),
    ],
    ids=lambda given: given if isinstance(given, str) and len(given) < 20 else "",
)
def test_what_is_not_points_is_refused_by_name(content, words, read):
    with pytest.raises(InputError, match=words):
        read(content)


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"1 2 3\n" * 9000), lambda f: np.savez_compressed(f, p=np.ones((9000, 3)))],
)
def test_the_size_limit_holds_after_unpacking(content, read, monkeypatch):
    monkeypatch.setattr(text, "LARGEST_FILE", 5000)
    with pytest.raises(InputError, match="limit"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "SRID=25832;POLYGON ((" + ", ".join(f"{x} {y}" for x, y in PARCEL) + "))",
        json.dumps(
            {"features": [{"geometry": {"type": "MultiPolygon", "coordinates": [[PARCEL]]}}]}
        ),
        lines(np.insert(PARCEL, 2, 7, 1)),
        lines((np.array(PARCEL) @ [[0.6, 0.8, 0], [0, 0, 1]] + 3e6).round(3)),
    ],
    ids=["wkt", "geojson", "level", "wall"],
)
def test_plane_figures(content, read):
    assert read(content)[0] == pytest.approx(167_500, rel=1e-9)


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("kind", ["png", "tiff", "npy", "text"])
def test_masks(kind, dark, read):
    mask = np.full((20, 30), dark)
    mask[4:11, 5:26] = not dark
    savers = {"npy": lambda file: np.save(file, mask), "text": lines(255 * mask)}
    volume, said = read(savers.get(kind, lambda file: Image.fromarray(mask).save(file, kind)))
    assert volume == pytest.approx(120) and "30 × 20 mask" in said and "147 pixels" in said


@pytest.mark.parametrize("header", ["Lat [deg],Lon [deg],R [km]\n", "theta,phi,r\n", ""])
def test_latitude_longitude_and_radius(header, read):
    lat, lon = np.radians(np.meshgrid(np.arange(-90, 91, 30), np.arange(0, 360, 30))).reshape(2, -1)
    r = 10 + np.cos(lat) * np.sin(lon)
    exact = ConvexHull(
        np.column_stack([np.cos(lon), np.sin(lon), np.tan(lat)]) * (r * np.cos(lat))[:, None]
    )
    angles = [np.pi / 2 - lat, lon] if "theta" in header else np.degrees([lat, lon])
    content = header + lines(np.column_stack([*angles, r])).replace(" ", ",")
    assert read(content)[0] == pytest.approx(exact.volume, rel=1e-9)


def test_widths_and_radii_by_angle(tmp_path, read):
    angles = np.arange(0, 180, 10)
    widths = np.hypot(80 * np.cos(np.radians(angles)), 50 * np.sin(np.radians(angles)))
    np.savetxt(tmp_path / "w.csv", np.column_stack([angles, widths]), header="Angle Feret")
    assert solve(Fit(data=tmp_path / "w.csv")).metrics["area"] == pytest.approx(
        1000 * np.pi, rel=1e-5
    )
    rows = lines([[k * np.pi / 2, 1] for k in range(4)])
    assert read(rows, measurement="radius")[0] == read("phi r\n" + rows)[0] == pytest.approx(2)


def test_a_column_that_is_only_the_angle_is_left_out(read):
    rows = np.column_stack([np.arange(0, 360, 30), 2 * circle(12)])
    assert read("angle s1 s2\n" + lines(rows))[0] == read(lines(rows))[0] == pytest.approx(12)


@pytest.mark.parametrize(
    ("last", "noted"),
    [
        ("Total,92,168,44", True),
        ("Mean,11.5,21,5.5\nSD,1,1,0.5", True),
        (",92,168,44", True),
        ("", False),
    ],
)
def test_summary_rows_and_line_breaks_in_cells(last, noted, read):
    rows = [f"corner,{x},{y},{z}" for x in (10, 13) for y in (20, 22) for z in (5, 6)]
    rows[0] = rows[0].replace("corner", '"first\ncorner"')
    volume, said = read("\n".join(["label,x,y,z", *rows, last]))
    assert volume == pytest.approx(6) and ("totals" in said) == noted and "read 8 " in said


@pytest.mark.parametrize("kind", ["table", "pcd"])
def test_rows_with_nan_are_skipped_on_request(kind, read):
    rows = np.vstack([SHADED, [[N, np.nan, 0, 0]] * 2])
    content = (
        lines(rows[:, 1:])
        if kind == "table"
        else (PCD % "ascii").replace(str(N), str(N + 2)) + lines(rows)
    )
    with pytest.raises(InputError, match="skip_nan=true"):
        read(content)
    volume, said = read(content, skip_nan=True)
    assert volume == pytest.approx(HULL.volume) and "left out 2" in said


def test_planes_give_the_exact_polytope(read, command, tmp_path):
    """A cube of side 2, whose corners are cut off by tetrahedra of edge 0.5."""
    exact, far = 8 - 8 * 0.5**3 / 6, 2.5 / 3**0.5
    assert read(f"h,k,l,gamma\n1,0,0,1\n1,1,1,{far}\n1,1,0,9\n")[0] == pytest.approx(exact)
    run = command("problem=fit", "problem.data=data.dat")
    assert (
        run.result["metrics"]["volume"] == pytest.approx(exact)
        and "12 of the planes" in run.out + run.err
    )
    planes = lines(HULL.equations * [1, 1, 1, -1])
    assert read(planes, measurement="planes")[0] == pytest.approx(HULL.volume)
    with pytest.raises(InputError, match="open on one side"):
        read(lines(np.abs(HULL.equations)), measurement="planes")


def test_an_outline_or_a_mesh_that_is_not_convex_gets_a_note(read):
    assert "85.7%" in read(lines([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]))[1]
    assert "not convex" not in read(lines([[0, 0], [1, 1], [1, 0], [0, 1]]))[1]
    assert "encloses" in read(trimesh.creation.torus(2, 1).export(file_type="stl"))[1]
    assert "not convex" not in read(FILES["damit"])[1]


def test_facets_come_from_any_table(tmp_path):
    rows = np.column_stack([directions(9, 3), np.ones(9)])
    (tmp_path / "f.gz").write_bytes(gzip.compress(lines(rows).encode()))
    assert read_facets(tmp_path / "f.gz").directions == pytest.approx(rows[:, :3])


def test_the_corners_of_a_cube_in_five_dimensions_are_no_mask():
    corners = np.indices([2] * 5).reshape(5, -1).T
    assert read_measurements(corners, columns=[1, 2, 3, 4, 5]).points.shape == (32, 5)


@pytest.mark.parametrize("axes", [(1, 1, 1), (3, 2, 1)])
def test_the_widths_of_a_large_hull(axes, monkeypatch):
    points = directions(1500, 3) * axes
    least = Measurements(hull_of(points)).min_width.item()
    monkeypatch.setattr("convexnet.bodies.widths._MANY", 100)
    shape = Measurements(hull_of(points))
    assert shape.diameter.item() == pytest.approx(pdist(points).max(), rel=1e-13)
    assert shape.min_width.item() == pytest.approx(least, rel=1e-13)
