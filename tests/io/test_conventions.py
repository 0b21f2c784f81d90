"""Each format's units, axes and free text, as its own programs have them."""

import gzip
import json

import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
import trimesh
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import convexnet as cn
from convexnet.bodies.reading import read_body
from convexnet.errors import InputError
from convexnet.io.points import read_measurements
from tests.io.conftest import CUBE, rectangle
from tests.oracles import need

FIELD = rectangle(2) / 100 + [13.3, 60]
# The radii of curvature of WGS 84 at 60.005° give these lengths for a degree.
FIELD_AREA = 0.02 * 55_791.6 * 0.01 * 111_412.4
DISC = np.hypot(*np.ogrid[-20:20, -25:25]) < 15


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])


@pytest.mark.parametrize(
    ("header", "flipped", "keys"),
    [
        ("lon,lat", False, {}),
        ("Latitude,Longitude", True, {}),
        ("pickuplon,pickuplat", False, {}),
        ("x_wgs84,y_wgs84", False, {}),
        ("location-long,location-lat", False, {}),
        ("decimalLatitude,decimalLongitude", True, {}),
        ("GPS_LON (deg),GPS_LAT (deg)", False, {"columns": [2, 1]}),
        ("lon,lat", False, {"columns": ["lon", "lat"], "measurement": "points"}),
    ],
)
def test_degrees_in_a_table_are_projected(header, flipped, keys, read):
    area, said = read(table(header, FIELD[:, ::-1] if flipped else FIELD), **keys)
    assert area == pytest.approx(FIELD_AREA, rel=1e-5) and "projected" in said


def test_degrees_on_a_map_are_projected(read):
    ring = [*FIELD.tolist(), FIELD[0].tolist()]
    wkt = "SRID=4326;POLYGON((" + ",".join(f"{x} {y}" for x, y in ring) + "))"
    polygon = {"type": "Polygon", "coordinates": [ring]}
    for content in (wkt, json.dumps(polygon)):
        assert read(content)[0] == pytest.approx(FIELD_AREA, rel=1e-5)
    assert read(wkt.replace("4326", "7844"))[0] == pytest.approx(FIELD_AREA, rel=1e-5)
    assert read(wkt.replace(";", ";,"))[0] == pytest.approx(2e-4)


def test_a_field_may_cross_the_date_line(read):
    rows = rectangle(2) / 100 + [179.99, 60]
    rows[:, 0] = (rows[:, 0] + 180) % 360 - 180
    assert read(table("lon,lat", rows))[0] == pytest.approx(FIELD_AREA, rel=1e-5)


def test_other_degrees_are_refused_or_doubted(read):
    for header in ("ra,dec", "x (deg),y (deg)"):
        with pytest.raises(InputError, match="angles, not lengths"):
            read(table(header, FIELD), columns=[1, 2], measurement="points")
    with pytest.raises(InputError, match="no longitude and latitude"):
        read(table("lon,lat", [*FIELD, [-999, -999]]))
    assert read(table("long_mm,lat_mm", rectangle(2)), measurement="points")[0] == pytest.approx(2)
    assert "if these are longitudes" in read(table("x,y", FIELD))[1]


@pytest.mark.parametrize(
    "words",
    [
        "Binary alloy",
        "format ascii",
        "binary_big_endian",
        "end_header",
        "POINTS 1 float",
        "vertex 1",
    ]
    + ["<VTKFile", "3 4 5 6", 'Lattice="9 0 0 0 9 0 0 0 9" pbc="F F F"', "facet 2"],
)
def test_free_text_changes_nothing(words, read):
    rows, box = "".join(f"{x} {y} {z}\n" for x, y, z in CUBE), trimesh.creation.box()
    note = f"comment {words}\n".encode()
    stl = box.export(file_type="stl")
    for content in (
        f"# vtk DataFile Version 3.0\n{words}\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n{rows}",
        f"8\n{words}\n" + "".join(f"Au {row}\n" for row in rows.splitlines()),
        box.export(file_type="ply").replace(b"element vertex", note + b"element vertex"),
        box.export(file_type="stl_ascii").replace("solid ", f"solid {words}"),
        words.encode().ljust(80) + stl[80:] + b"\r\n",
    ):
        assert read(content)[0] == pytest.approx(1)
    picture = f"P5\n# {words}\n50 40\n255\n".encode() + (255 * DISC).astype("u1").tobytes()
    assert f"{DISC.sum()} pixels" in read(picture)[1]


def test_extended_xyz_says_where_its_positions_are(read):
    rows = "".join(f"Au 197 {x} {y} {z} 0 1 {x + y}\n" for x, y, z in CUBE)
    assert read(f"8\nProperties=species:S:1:m:R:1:pos:R:3:f:R:3\n{rows}")[0] == pytest.approx(1)


def test_the_polyhedra_of_cdd(read):
    planes = (
        "* a box\nH-representation\nbegin\n4 3 rational\n2 -1 0\n3/2 0 -1/2\n0 1 0\n0 0 1\nend\n"
    )
    assert read(planes)[0] == read(planes, skip_nan=True)[0] == pytest.approx(6)
    vertices = "V-representation\nbegin\n3 3 integer\n1 0 0\n1 4 0\n{} 0 3\nend\n"
    assert read(vertices.format(1))[0] == pytest.approx(6)
    for content, words in ((vertices.format(0), "rays"), ("linearity 1 2\n" + planes, "equations")):
        with pytest.raises(InputError, match=words):
            read(content)


def test_a_position_may_have_a_fourth_number(read):
    ring = [[0, 0, 0, 1], [200, 0, 0, 2], [0, 300, 0, 3], [0, 0, 0, 1]]
    assert read(json.dumps({"type": "Polygon", "coordinates": [ring]}))[0] == pytest.approx(30_000)


def test_colours_of_16_bits_and_of_jpeg(read):
    rgb = np.repeat(DISC[..., None], 3, 2)
    for content in (
        bytes(imagecodecs.png_encode(rgb.astype(np.uint16))),
        lambda file: tifffile.imwrite(file, rgb.astype(np.uint16), photometric="rgb"),
        lambda file: tifffile.imwrite(file, (255 * rgb).astype(np.uint8), compression="jpeg"),
    ):
        assert f"{DISC.sum()} pixels" in read(content)[1]


def test_formulas_without_values_are_named(read):
    book = openpyxl.Workbook()
    for row in [["x", "y", "z"], *([x, y, "=A2"] for x, y, _ in CUBE.tolist())]:
        book.active.append(row)
    with pytest.raises(InputError, match="formulas without stored values"):
        read(book.save)


def wedge():
    """Return a mask by (z, y, x) whose legs from the corner (1, 1, 1) are 16, 12 and 8 long."""
    z, y, x = np.indices((11, 15, 19)) - 1
    return ((np.minimum(np.minimum(x, y), z) >= 0) & (3 * x + 4 * y + 6 * z <= 48)).astype("u1")


WEDGE = 1 + np.vstack([np.zeros(3), np.diag([16, 12, 8])])


def assert_hull_is(path, corners, **keys):
    u = np.random.default_rng(0).standard_normal((50, 3))
    found = read_body(path, **keys).body.support(u)
    np.testing.assert_allclose(found, (u @ corners.T).max(1), atol=1e-4)


def test_a_mask_in_space_keeps_its_axes_and_its_handedness(saved):
    for content in (
        lambda file: np.save(file, wedge()),
        lambda file: tifffile.imwrite(file, wedge()),
        lambda file: savemat(file, {"BW": wedge().transpose(1, 2, 0)}),
    ):
        assert_hull_is(saved(content), WEDGE * [0.5, 1, 3], spacing=[0.5, 1, 3])


STEPS = np.diag([-0.5, 0.7, 2.0]) @ Rotation.from_rotvec([0.2, 0.1, -0.4]).as_matrix()
CORNER = np.array([30.0, -20.0, 5.0])


def test_nrrd_is_placed_by_its_header(saved, volumes):
    nrrd = need("nrrd")
    header = {"space": "left-posterior-superior", "space origin": CORNER}
    path = saved(lambda file: nrrd.write(file, wedge().T, header | {"space directions": STEPS}))
    assert_hull_is(path, WEDGE @ STEPS + CORNER)
    assert read_measurements(path).pixels.volume == pytest.approx(0.7 * wedge().sum())
    segments = np.stack([wedge().T, wedge().T[::-1]])
    header["space directions"] = np.vstack([np.full(3, np.nan), STEPS])
    found = volumes(lambda file: nrrd.write(file, segments, header))
    assert found == pytest.approx({"frame1": 0.7 * 256, "frame2": 0.7 * 256})
    detached = "NRRD0004\ntype: uint8\ndimension: 2\nsizes: 9 9\nencoding: raw\ndata file: x\n\n"
    with pytest.raises(InputError, match="another file"):
        volumes(detached)


@pytest.mark.parametrize("kind", ["Nifti1Image", "Nifti2Image"])
def test_nifti_is_placed_by_its_header(kind, saved, read):
    image, affine = getattr(need("nibabel"), kind), np.eye(4)
    affine[:3] = np.column_stack([STEPS.T, CORNER])
    content = image(wedge().T, affine).to_bytes()
    assert_hull_is(saved(gzip.compress(content)), WEDGE @ STEPS + CORNER)
    assert read(image(wedge().T[..., 1:2], affine).to_bytes())[0] == pytest.approx(0.35 * 96)
    with pytest.raises(InputError, match="cut short"):
        read(content[:-100])


def test_a_mask_of_few_slices_lacks_no_data():
    z, y, x = np.ogrid[-3:4, -9:10, -9:10]
    mask = (x / 5) ** 2 + (y / 7) ** 2 + (z / 1.6) ** 2 < 1
    solution = cn.solve(cn.Fit(data=mask, spacing=[0.66, 0.66, 2.1]))
    assert "only part" not in str(solution) and "open" not in str(solution)
    assert solution.metrics["volume"] == pytest.approx(mask.sum() * 0.66**2 * 2.1, rel=0.1)


@pytest.mark.parametrize("spacing", [1e-200, 1e200, [1, 1e9]])
def test_an_absurd_spacing_gets_one_message(spacing, read):
    with pytest.raises(InputError, match="not plausible"):
        read(lambda file: np.save(file, DISC), spacing=spacing)


def test_a_thin_strip_is_told_the_limit(read):
    with pytest.raises(InputError, match=r"1.2e\+08 times as long as thick.*limit"):
        read("POLYGON((0 0, 0 1e-7, 12 1e-7, 12 0, 0 0))")


def scratched(columns):
    mask = np.pad(np.ones((60, 60), bool), 2)
    mask[30, columns] = False
    return lambda file: np.save(file, mask)


@pytest.mark.parametrize(
    ("content", "dented"),
    [
        ("POLYGON((0 0,100 0,100 25,30 25,100 25.001,100 50,0 50,0 0))", True),
        ("POLYGON((0 0,100 0,100 50,0 50,0 0),(9 9,10 9,9 10,9 9))", True),
        ("MULTIPOLYGON(((0 0,9 0,9 4,0 4,0 0)),((0 4.01,9 4.01,9 8,0 8,0 4.01)))", True),
        (scratched(slice(0, 30)), True),
        (scratched(slice(20, 30)), True),
        ("POLYGON((0 0,50 0,100 0,100 50,0 50,0 0))", False),
        (lambda file: np.save(file, DISC), False),
    ],
    ids=["slit", "hole", "cut", "slit in a mask", "hole in a mask", "box", "disc"],
)
def test_the_value_of_a_pde_says_when_it_is_the_hulls(content, dented, saved, command):
    run = command("measure", saved(content), "0 * area + torsion", folder=None)
    assert run.code == 0 and ("not convex" in run.err) == dented
    assert "not convex" not in command("measure", saved(content), "area", folder=None).err


def test_a_refused_run_leaves_the_users_folder(command, tmp_path):
    (tmp_path / "mine").mkdir()
    for folder in ("mine", "new"):
        assert command("problem=fit", "problem.data=absent.csv", folder=folder).code == 2
    assert (tmp_path / "mine").is_dir() and not (tmp_path / "new").exists()
