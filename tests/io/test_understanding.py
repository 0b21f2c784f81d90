"""Whatever bears on the geometry is understood, or refused by name."""

import itertools
import json
import struct

import laspy
import numpy as np
import openpyxl
import pytest
import scipy.io
from scipy.spatial import ConvexHull

from convexnet import InputError
from convexnet.io.facets import read_facets
from convexnet.io.points import read_measurements
from tests.oracles import circle, directions

CUBE = np.array(list(itertools.product((0.0, 1.0), repeat=3)))
TRIANGLES = ConvexHull(CUBE).simplices
QUADS = np.array(
    [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
)
SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10], [0, 0]]
WKT = "POLYGON ((0 0, 10 0, 10 10, 0 10, 0 0))"
BLOB = (directions(80, 3) * [40, 70, 60] + [50, 0, 0]).round(3)


def table(header, rows, sep=","):
    return "\n".join([header, *(sep.join(map(str, row)) for row in np.asarray(rows).tolist())])


def obj(points, faces=QUADS, before=0):
    vertices = ("v " + " ".join(map(str, row)) for row in points.tolist())
    return "\n".join([*vertices, *("f " + " ".join(map(str, f + 1 + before)) for f in faces), ""])


def glb(change):
    data = CUBE.astype("<f4").tobytes() + TRIANGLES.astype("<u4").tobytes()
    tree = {
        "asset": {"version": "2.0"},
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"children": [1], "scale": [2, 1, 1]}, {"mesh": 0, "scale": [1, 3, 1]}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 8, "type": "VEC3"},
            {"bufferView": 1, "componentType": 5125, "count": 36, "type": "SCALAR"},
        ],
        "bufferViews": [
            {"buffer": 0, "byteLength": 96},
            {"buffer": 0, "byteOffset": 96, "byteLength": 144},
        ],
        "buffers": [{"byteLength": len(data)}],
    }
    change(tree, tree["meshes"][0]["primitives"][0])
    text = json.dumps(tree).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text
    chunks += struct.pack("<I4s", len(data), b"BIN\0") + data
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks


def morphed(tree, primitive):
    primitive["targets"] = [{"POSITION": 0}]
    tree["meshes"][0]["weights"] = [1.0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t, p: t["accessors"][0].update(componentType=5123, normalized=True), "quantised"),
        (lambda t, p: t["accessors"][0].update(sparse={"count": 1}), "sparse"),
        (lambda t, p: p.update(mode=6), "fan"),
        (lambda t, p: p.update(mode=1), "lines"),
        (lambda t, p: t["nodes"][1].update(skin=0), "skin"),
        (lambda t, p: t.update(extensionsUsed=["EXT_mesh_gpu_instancing"]), "gpu_instancing"),
        (lambda t, p: t["scenes"].append({"nodes": []}), "several scenes"),
        (lambda t, p: t["buffers"][0].update(uri="cube.bin"), "another file"),
        (morphed, "morph"),
    ],
)
def test_what_trimesh_passes_over_in_gltf_is_refused(change, words, read):
    plain = glb(lambda tree, _: tree.update(extensionsUsed=["KHR_materials_unlit"]))
    assert read(plain)[0] == pytest.approx(6)
    with pytest.raises(InputError, match=words):
        read(glb(change))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("version", "layout"), [("1.2", 1), ("1.4", 6)])
def test_a_survey_s_withheld_points_and_noise_are_left_out(
    version, layout, compressed, read, saved
):
    survey = laspy.create(point_format=layout, file_version=version)
    survey.x, survey.y, survey.z = np.vstack([CUBE, [[0, 0, 30], [0, 0, -9]]]).T
    survey.withheld, survey.classification = np.arange(10) == 8, [2] * 9 + [7]
    file = saved(lambda file: survey.write(file, compressed, laspy.LazBackend.Lazrs))
    content = file.read_bytes()
    volume, said = read(content)
    assert volume == pytest.approx(1) and "withheld" in said and "noise" in said
    with pytest.raises(InputError, match="cut short"):
        read(content[:-40])


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features):
    return json.dumps({"type": "FeatureCollection", "features": features})


def vtk(sections):
    head = "# vtk DataFile Version 5.1\ncube\nASCII\nDATASET POLYDATA\nPOINTS 8 float"
    return table(head, CUBE, " ") + "\n" + sections


def cells(name, rows):
    offsets, flat = np.arange(len(rows) + 1) * rows.shape[1], rows.ravel()
    return (
        table(f"{name} {len(offsets)} {len(flat)}\nOFFSETS vtktypeint64", [offsets], " ")
        + table("\nCONNECTIVITY vtktypeint64", [flat], " ")
        + "\n"
    )


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book.save


SIMPLEX = [[-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, -1, 0], [1, 1, 1, 1]]
DIAMOND = [[1, 1, 1], [-1, 1, 1], [1, -1, 1], [-1, -1, 1], [2, 0, 2], [0, -1, 1]]
PLY = "ply\nformat ascii 1.0\nelement vertex 8\n" + "".join(f"property float {a}\n" for a in "xyz")
RING = np.hstack([circle(12) * [3, 1], circle(12)])
TETRAHEDRON = [[1, 1, 1, 1], [1, -1, -1, 1], [-1, 1, -1, 1], [-1, -1, 1, 1]]
READ = {
    "A x <= b": (table("a1,a2,a3,b", SIMPLEX), 1 / 6),
    "normals that are not unit": (table("nx,ny,nz,h", SIMPLEX), 1 / 6),
    "those in the plane": (table("nx,ny,support", DIAMOND), 2),
    "arrays A and b": (lambda f: np.savez(f, A=np.array(SIMPLEX)[:, :3], b=[0, 0, 0, 1]), 1 / 6),
    "a0 first": (table("a0,a1,a2,b", SIMPLEX), 1 / 6),
    "a cubic lattice constant": ("h,k,l,gamma,a\n1,0,0,1,4.05", 8),
    "a name that only ends in id": (
        table("x,y,valid", [[*p, n % 2] for n, p in enumerate(RING[:, :2])]),
        9,
    ),
    "a ring that is not closed": (WKT.replace(", 0 0))", "))"), 100),
    "energies by direction": (table("nx,ny,nz,gamma", TETRAHEDRON), 8 * 3**0.5),
    "all planes of a crystal": (table("h,k,l,gamma", TETRAHEDRON), 8 * 3**0.5),
    "a negative index": ("h,k,l,gamma\n1,0,0,1\n1,-1,0,9", 8),
    "b is no colour": (table("L,a,b", BLOB), ConvexHull(BLOB).volume),
    "a gamut": (table("r,g,b", BLOB), ConvexHull(BLOB).volume),
    "colours": (table("p,q,s,r,g,b", np.hstack([CUBE, 200 * CUBE])), 1),
    "points with normals": (table("s11,s22,n1,n2", RING), 9),
    "those without a header": (table("", RING), 9),
    "a count of the rows": (table("8", CUBE, " "), 1),
    "a word in a comment": (table("# from the point (0 0)\nx,y", SQUARE), 100),
    "a word in a property": (json.dumps(feature("Polygon", [SQUARE], asset="pond")), 100),
    "a marker": (collection(feature("Polygon", [SQUARE]), feature("Point", [5, 90])), 100),
    "a collection": (f"GEOMETRYCOLLECTION (POINT (1 99), {WKT})", 100),
    "points as features": (collection(*(feature("Point", p) for p in SQUARE)), 100),
    "points in cells": ("id,wkt\n" + "".join(f'1,"POINT ({x} {y})"\n' for x, y in SQUARE), 100),
    "decimal commas in OBJ": (obj(1.3 * CUBE).replace(".", ","), 1.3**3),
    "a continued line": (obj(CUBE).replace(" 1.0\n", " \\\n1.0\n"), 1),
    "vertices before polygons": (
        vtk(cells("VERTICES", np.arange(8)[:, None]) + cells("POLYGONS", QUADS)),
        1,
    ),
    "a polyhedron": (
        table("8 6", CUBE * [1, 2, 3], " ") + "".join(table("\n4", [q + 1], " ") for q in QUADS),
        6,
    ),
    "indices in PLY": (
        table(PLY + "element tag 1\nproperty list uchar int points\nend_header", CUBE, " ")
        + "\n2 0 1",
        1,
    ),
}
REFUSED = {
    "numbers above a table": (table("1\n1.5e8\n17.0", BLOB, " "), "problem.columns"),
    "unknown columns": (table("t,p,q,s", np.column_stack([BLOB, BLOB[::-1, 0]])), "columns"),
    "few rows of four": (table("", list(itertools.product((0, 1), repeat=4))), "columns"),
    "ends of chords": (table("x1,y1,x2,y2", RING), "several points"),
    "two units": (table("x [mm],y [mm],z [m]", BLOB), "m and mm"),
    "a sense beside A x <= b": ("a1,a2,sense,b\n1,0,>=,1\n0,1,<=,1\n-1,-1,<=,1", "sense"),
    "bounds beside A and b": (lambda f: np.savez(f, A=RING[:, 2:], b=[1] * 12, lb=[0, 0]), "lb"),
    "two numbers beside indices": ("h,k,l,E,sigma\n1,0,0,1,0.01", "name it gamma"),
    "places on the sky": (table("ra,dec,distance", np.abs(BLOB)), "sky"),
    "a hexagonal crystal": ("h,k,i,l,gamma\n0,0,0,1,1.2\n1,0,-1,0,1", "Cartesian"),
    "a tetragonal one": ("h,k,l,gamma\n1,0,0,1\n0,0,1,2", "lines 2 and 3.*Cartesian"),
    "all its planes": (
        table("h,k,l,gamma", np.column_stack([[*np.eye(3), *-np.eye(3)], [1, 1, 2] * 2])),
        "Cartesian",
    ),
    "a curved polygon": (WKT + "\nCURVEPOLYGON (CIRCULARSTRING (0 0, 1 1, 0 0))", "CURVEPOLYGON"),
    "a mistyped one": (WKT + "\nPOLYGONE ((0 0, 20 0, 0 20, 0 0))", "POLYGONE"),
    "glTF as text": (json.dumps({"asset": {"version": "2.0"}}), "export it as GLB"),
    "a free-form surface": (obj(CUBE) + "cstype bspline\n", "cstype"),
    "a weight": (obj(CUBE) + "v 2 2 2 0.5\n", "weight"),
    "an unknown statement": (obj(CUBE) + "sphere 0 0 0 9\n", "sphere"),
    "OFF in 4D": (table("4OFF\n5 0 0", np.eye(5, 4), " "), "other dimensions"),
    "more than OFF announces": (table("OFF\n7 0 0", CUBE, " "), "damaged"),
    "more than PLY announces": (table(PLY + "end_header", [*CUBE, [9, 9, 9]], " "), "damaged"),
    "spheres in PLY": (PLY + "element sphere 1\nproperty float radius\nend_header\n", "sphere"),
    "x and X": (
        lambda file: scipy.io.savemat(file, {"x": BLOB[:, 0], "y": BLOB[:, 1], "X": BLOB[:, 2]}),
        "two columns",
    ),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_understood(name, read):
    content, volume = READ[name]
    assert read(content)[0] == pytest.approx(volume, rel=1e-9)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_by_name(name, read):
    content, words = REFUSED[name]
    with pytest.raises(InputError, match=words):
        read(content)


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_a_sheet_s_numbers_do_not_depend_on_the_decimal_mark(decimal, read):
    rows = (CUBE * 1.125 + 1.375).tolist()
    rows[0] = ["1,3750"] * 3
    assert read(workbook(rows), decimal=decimal)[0] == pytest.approx(1.125**3)


def test_support_values_and_their_errors_scale_with_their_directions(saved):
    u, lengths = directions(30, 3), np.linspace(1, 4, 30)[:, None]
    rows = np.column_stack([u, np.full(30, 2), np.full(30, 0.1)]) * lengths
    found = read_measurements(saved(table("nx,ny,nz,h,sigma", rows)))
    assert found.values == pytest.approx(2) and found.deviations == pytest.approx(0.1)


@pytest.mark.parametrize("header", ["f,g,error", "X,Y,Sigma", "x [mm],y [mm],sigma [mm]"])
def test_a_column_of_standard_deviations_is_no_coordinate(header, saved):
    found = read_measurements(saved(table(header, np.column_stack([circle(9), [0.2] * 9]))))
    assert found.points == pytest.approx(circle(9)) and found.deviations == pytest.approx(0.2)


@pytest.mark.parametrize("header", ["x,y,error (%)", "x [m],y [m],sigma [mm]", "x,y,sigma_x"])
def test_errors_that_cannot_weight_the_rows_get_a_note(header, saved):
    found = read_measurements(saved(table(header, np.column_stack([circle(9), [0.2] * 9]))))
    assert found.deviations is None and "weighted only by" in " ".join(found.notes)


def rings(*names):
    return [[name, *(n + 1) * point] for n, name in enumerate(names) for point in circle(4)]


@pytest.mark.parametrize(
    "content",
    [
        table("id,x,y", np.array(rings(1, 2))),
        'name,WKT\nLot #1,"POLYGON ((1 0, 0 1, -1 0, 0 -1, 1 0))"\n'
        '#2,"POLYGON ((2 0, 0 2, -2 0, 0 -2, 2 0))"',
        table("Grain ID,p,q", rings("1", "2")),
        table("label,x,y", np.array(rings("1", "2"))[[0, 4, 1, 5, 2, 6, 3, 7]]),
        table("name,x,y", [["" if n % 4 else r[0], *r[1:]] for n, r in enumerate(rings("1", "2"))]),
        collection(*(feature("Polygon", [(r * circle(4) + 999).tolist()], id=r) for r in (1, 2))),
        "POLYGON ((1 0, 0 1, -1 0, 0 -1, 1 0))\nPOLYGON ((2 0, 0 2, -2 0, 0 -2, 2 0))",
    ],
)
def test_several_objects_are_never_merged_in_silence(content, read, volumes):
    assert volumes(content) == pytest.approx({"1": 2, "2": 8})
    assert read(content, object=1)[0] == pytest.approx(2)
    assert read(content, object="all")[0] == pytest.approx(8)
    with pytest.raises(InputError, match="2 objects.*problem.object=1"):
        read(content)
    with pytest.raises(InputError, match="no object '7'"):
        read(content, object=7)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (obj(CUBE) + obj(2 * CUBE + [5, 0, 0], before=8), ["part1", "part2"]),
        ("o lid\n" + obj(CUBE) + "o box\n" + obj(2 * CUBE, before=8), ["lid", "box"]),
        (table("", CUBE) + "\n" + table("", 2 * CUBE), ["part1", "part2"]),
        (table("x,y,z,class", [[*n * p, n] for p in CUBE for n in (1, 2)]), ["1", "2"]),
        (table("x,y,z,batch", [[*n * p, f"b{n}"] for n in (1, 2) for p in CUBE]), ["b1", "b2"]),
    ],
)
def test_parts_are_taken_together_with_a_note(content, names, read, volumes):
    assert "together" in read(content)[1]
    assert volumes(content, object="each") == pytest.approx(dict(zip(names, [1, 8], strict=True)))


def test_objects_without_a_header_or_among_facets_are_refused(read, saved):
    rows = np.column_stack([np.repeat([1, 2], 9), np.vstack([circle(9), 2.5 * circle(9)])])
    with pytest.raises(InputError, match="id of objects"):
        read(table("", rows))
    with pytest.raises(InputError, match="2 objects"):
        read_facets(saved(table("id,nx,ny,area", np.column_stack([rows, np.ones(18)]))))
