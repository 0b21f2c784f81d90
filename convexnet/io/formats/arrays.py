"""Arrays and sheets: NPY, NPZ, MAT and XLSX. None of them is unpickled."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.source import Source
from convexnet.io.formats.triangles import mesh
from convexnet.io.found import Cloud, Objects
from convexnet.io.labels import label_of
from convexnet.io.masks import levels, objects
from convexnet.io.memory import claim
from convexnet.io.tables import Table, parse_table, table_of, table_of_columns
from convexnet.io.text import plain, refuse_large
from convexnet.settings import FilePath

_POINTS = ("points", "vertices", "xyz", "coordinates", "pts", "v", "p")
_FACES = ("faces", "triangles", "tri", "f")
_SYSTEMS = (("A", "b"), ("a", "b"), ("H", "h"), ("G", "h"), ("normals", "offsets"))
_COLUMNS = ("sigma", "error", "id", "ids", "label", "labels")
"""The names of vectors that hold a deviation or a label for each row of the points."""
_PER_NUMBER, _PER_CELL, _PER_XML_BYTE = 48, 40, 8
"""The bytes of memory for each number of an array, cell of a sheet, and byte of a workbook's
XML."""
_EMPTY_FORMULA = re.compile(
    rb'<c(?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)

Content = Table | objects.Mask | Cloud | Objects


def members(source: Source) -> list[str]:
    """Return the names in a ZIP archive, which must not be too large once it is unpacked."""
    if not source.content.startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            refuse_large(size, source.path)
            sheets = "xl/workbook.xml" in archive.namelist()
            claim(size * (_PER_XML_BYTE if sheets else 1), source.path)
            return archive.namelist()
    except zipfile.BadZipFile:
        raise source.damaged("ZIP, NPZ or XLSX") from None


def of_array(values: np.ndarray, path: FilePath) -> Table | objects.Mask:
    if levels.is_mask(values):
        return objects.of_array(values, path)
    if values.ndim == 2:
        claim(_PER_NUMBER * values.size, path)
    return table_of(values, path)


def read_npy(source: Source) -> Content:
    claim(len(source.content), source.path)
    try:
        values = np.lib.format.read_array(io.BytesIO(source.content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError):
        raise InputError(
            f"{source.path} is not a plain array; save numbers with numpy.save"
        ) from None
    return of_array(values, source.path)


def read_npz(source: Source) -> Content:
    try:
        with np.load(io.BytesIO(source.content), allow_pickle=False) as archive:
            arrays = dict(archive)
    except (ValueError, MemoryError):
        raise InputError(
            f"{source.path} holds no plain arrays; save numbers with numpy.savez"
        ) from None
    if {"kind", "weight", "beta"} <= arrays.keys():
        raise InputError(
            f"{source.path} is a saved shape, not data; give it as init, or measure it"
        )
    return _named(arrays, source.path)


def read_mat(source: Source) -> Content:
    from scipy.io import loadmat, whosmat

    listed = [row for row in whosmat(io.BytesIO(source.content)) if row[2] != "char"]
    nested = [name for name, _, kind in listed if kind in ("cell", "struct", "object", "sparse")]
    sizes = {name: math.prod(shape) for name, shape, _ in listed if name not in nested}
    refuse_large(8 * sum(sizes.values()), source.path)
    claim(16 * sum(sizes.values()), source.path)
    arrays = loadmat(io.BytesIO(source.content), variable_names=list(sizes))
    found = _named({name: arrays[name] for name in sizes}, source.path, nested)
    if isinstance(found, objects.Mask):
        # MATLAB's axes are y, x and z.
        for name, picture in found.layers.items():
            if picture.values.ndim == 3:
                found.layers[name] = picture._replace(values=np.moveaxis(picture.values, 2, 0))
    return found


def _named(given: Mapping[str, Any], path: FilePath, unread: Sequence[str] = ()) -> Content:
    """Take the one matrix, or the one that is named as points; or vectors as columns. A note names
    all others, and the `unread` ones."""
    arrays = {
        name: np.squeeze(values)
        for name, values in given.items()
        if values.size > 2 and values.dtype.kind in "bfiuV"
    }
    matrices = [name for name, values in arrays.items() if values.ndim > 1 or values.dtype.names]
    found: Content
    if not matrices and len(arrays) > 1 and len({len(values) for values in arrays.values()}) == 1:
        found, used = _table(arrays, path), list(arrays)
    elif system := _inequalities(arrays, [*given, *unread], path):
        return system
    else:
        name = matrices[0] if len(matrices) == 1 else _one_of(_POINTS, matrices, path)
        if name is None:
            raise InputError(
                f"{path} holds the arrays {', '.join([*given, *unread]) or 'none'}; save the "
                "points alone, as a matrix, or name them points"
            )
        values, others = arrays[name], [other for other in arrays if other != name]
        faces = _one_of(_FACES, others, path)
        if faces and values.shape[1:] == (3,) and arrays[faces].ndim == 2:
            claim(10 * _PER_NUMBER * arrays[faces].size, path, "simplify the mesh")
            corners = arrays[faces] - min(arrays[faces].min(), 1)
            return mesh(values.astype(float), corners, "arrays", path)
        found, used = _matrix(name, arrays, path)
    if unused := [name for name in (*given, *unread) if name not in used]:
        found.notes.append(f"{path}: took {', '.join(used)}, and left {', '.join(unused)} out")
    return found


def _inequalities(
    arrays: Mapping[str, np.ndarray], names: Sequence[str], path: FilePath
) -> Table | None:
    """Return the table of a system A x ≤ b, which must have nothing beside it."""
    for matrix, bound in _SYSTEMS:
        if not {matrix, bound} <= arrays.keys() or arrays[matrix].shape[:-1] != arrays[bound].shape:
            continue
        if others := [name for name in names if name not in (matrix, bound)]:
            raise InputError(
                f"{path}: cannot tell what {', '.join(others)} means beside {matrix} x ≤ {bound}; "
                "save those two alone, with every condition as one of their rows"
            )
        columns = {f"a{n}": column for n, column in enumerate(arrays[matrix].T, 1)}
        return _table(columns | {"b": arrays[bound]}, path)
    return None


def _one_of(wanted: Sequence[str], names: Sequence[str], path: FilePath) -> str | None:
    """Return the array of the first wanted name, in any letter case."""
    for word in wanted:
        alike = [name for name in names if name.lower() == word]
        if len(alike) > 1:
            raise InputError(f"{path} holds both {' and '.join(alike)}; save only one of them")
        if alike:
            return alike[0]
    return None


def _matrix(
    name: str, arrays: Mapping[str, np.ndarray], path: FilePath
) -> tuple[Table | objects.Mask, list[str]]:
    """Read a matrix with the vectors that belong to its rows, and name the arrays used."""
    values = arrays[name]
    if values.ndim == 2 and len(values) <= 3 < values.shape[1]:
        values = values.T
    vectors = [other for other in arrays if other != name and arrays[other].shape == (len(values),)]
    vectors = [vector for vector in vectors if vector.lower() in _COLUMNS]
    if vectors and values.ndim == 2 and values.shape[1] <= 3:
        columns = dict(zip("xyz", values.T, strict=False))
        columns |= {vector.lower().removesuffix("s"): arrays[vector] for vector in vectors}
        return _table(columns, path), [name, *vectors]
    return of_array(values, path), [name]


def _table(columns: Mapping[str, np.ndarray], path: FilePath) -> Table:
    claim(_PER_NUMBER * sum(column.size for column in columns.values()), path)
    return table_of_columns(columns, path)


def read_xlsx(source: Source) -> Table:
    """Read the first sheet that has rows of numbers, with the values that its formulas last had."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            lines, width = [], 0
            for row in sheet.iter_rows(values_only=True):
                lines.append("\t".join(map(_cell, row)))
                width = max(width, len(row))
                claim(_PER_CELL * width * len(lines), source.path, "delete its stray cells")
            if sheet.sheet_state == "visible" and sum(_has_numbers(line) for line in lines) > 2:
                sheets[sheet.title] = lines
    uncomputed = _uncomputed(source)
    if not sheets:
        raise InputError(
            uncomputed
            or f"{source.path} has no sheet with rows of numbers; put one row on each point"
        )
    name, lines = next(iter(sheets.items()))
    width = max(line.count("\t") for line in lines)
    lines = [line + "\t" * (width - line.count("\t")) for line in lines]
    table = parse_table(lines, source.path, source.decimal)
    cells = table.cells
    assert cells is not None
    table.cells = lambda line: [_as_shown(cell) for cell in cells(line)]
    if uncomputed:
        table.cause_of_gaps = uncomputed
        table.notes.append(uncomputed)
    if len(sheets) > 1:
        table.notes.append(
            f"{source.path}: took the sheet {name!r}, the first of {len(sheets)} with numbers"
        )
    return table


def _uncomputed(source: Source) -> str | None:
    """Say so if a sheet has formulas without values, as programs write that do not compute."""
    with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        if not any(_EMPTY_FORMULA.search(archive.read(name)) for name in sheets):
            return None
    return (
        f"{source.path} has formulas without stored values, so their cells are empty; open it in a "
        "spreadsheet program and save it, which computes them"
    )


def _as_shown(cell: str) -> str:
    """Undo `_cell` for a number that serves as a label."""
    return label_of(float(cell)) if re.fullmatch(r"-?\d+e-?\d+", cell) else cell


def _cell(value: object) -> str:
    """Return a cell as text. A number is written without a decimal mark, so that it is valid
    whichever mark the text cells have."""
    if isinstance(value, float) and math.isfinite(value):
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else " ".join(plain(str(value)).replace('"', "").split())


def _has_numbers(line: str) -> bool:
    return sum(cell.lstrip("-+−").lstrip(".")[:1].isdigit() for cell in line.split("\t")) > 1
