"""Arrays and sheets: NPY, NPZ, MAT and XLSX. None of them is unpickled."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from convexnet.errors import InputError
from convexnet.io.formats.masks import is_mask, mask_cloud
from convexnet.io.formats.source import Cloud, Source, mesh
from convexnet.io.tables import Table, parse_table, table_of
from convexnet.io.text import plain, refuse_large
from convexnet.settings import FilePath

_POINTS = ("points", "vertices", "xyz", "coordinates", "pts", "v", "p")
_FACES = ("faces", "triangles", "tri", "f")


def members(source: Source) -> list[str]:
    """Return the names in a ZIP archive, which must not be too large once it is unpacked."""
    if not source.content.startswith(b"PK\x03\x04"):
        return []
    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            refuse_large(sum(member.file_size for member in archive.infolist()), source.path)
            return archive.namelist()
    except zipfile.BadZipFile:
        raise source.damaged("ZIP, NPZ or XLSX") from None


def of_array(values: np.ndarray, path: FilePath) -> Table | Cloud:
    masks = values.dtype.kind in "bfiu" and is_mask(values)
    return mask_cloud(values, path) if masks else table_of(values, path)


def read_npy(source: Source) -> Table | Cloud:
    try:
        values = np.lib.format.read_array(io.BytesIO(source.content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError):
        raise InputError(
            f"{source.path} is not a plain array; save numbers with numpy.save"
        ) from None
    return of_array(values, source.path)


def read_npz(source: Source) -> Table | Cloud:
    try:
        with np.load(io.BytesIO(source.content), allow_pickle=False) as archive:
            arrays = dict(archive)
    except ValueError:
        raise InputError(
            f"{source.path} holds no plain arrays; save numbers with numpy.savez"
        ) from None
    if {"kind", "weight", "beta"} <= arrays.keys():
        raise InputError(
            f"{source.path} is a saved shape, not data; give it as init, or measure it"
        )
    return _named(arrays, source.path)


def read_mat(source: Source) -> Table | Cloud:
    from scipy.io import loadmat, whosmat

    listed = whosmat(io.BytesIO(source.content))
    plain = [
        (n, shape) for n, shape, kind in listed if kind not in ("cell", "struct", "char", "object")
    ]
    refuse_large(sum(8 * math.prod(shape) for _, shape in plain), source.path)
    arrays = loadmat(io.BytesIO(source.content), variable_names=[name for name, _ in plain])
    return _named({name: np.squeeze(arrays[name]) for name, _ in plain}, source.path)


def _named(given: Mapping[str, Any], path: FilePath) -> Table | Cloud:
    """Take the one matrix, or the one that is named as points; or vectors as columns."""
    arrays = {k.lower(): v for k, v in given.items() if v.size > 2 and v.dtype.kind in "bfiuV"}
    matrices = [name for name, values in arrays.items() if values.ndim > 1 or values.dtype.names]
    if not matrices and len(arrays) > 1 and len({len(values) for values in arrays.values()}) == 1:
        table = table_of(np.column_stack(list(arrays.values())), path)
        table.header = list(arrays)
        return table
    name = matrices[0] if len(matrices) == 1 else next((n for n in _POINTS if n in matrices), None)
    if name is None:
        raise InputError(
            f"{path} holds the arrays {', '.join(given) or 'none'}; save the points alone, as a "
            "matrix, or name them points"
        )
    values, faces = (
        arrays[name],
        next((arrays[n] for n in _FACES if n in arrays and n != name), None),
    )
    if faces is not None and values.shape[1:] == (3,):
        return mesh(values.astype(float), faces - min(faces.min(), 1), "arrays")
    found = of_array(
        values.T if values.ndim == 2 and len(values) <= 3 < values.shape[1] else values, path
    )
    found.notes.extend([f"{path}: took the array {name!r}, of {len(arrays)}"] * (len(arrays) > 1))
    return found


def read_xlsx(source: Source) -> Table:
    """Read the first sheet that has rows of numbers, with the values that its formulas last had."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            lines = ["\t".join(map(_cell, row)) for row in sheet.iter_rows(values_only=True)]
            if sheet.sheet_state == "visible" and sum(_has_numbers(line) for line in lines) > 2:
                sheets[sheet.title] = lines
    if not sheets:
        raise InputError(
            f"{source.path} has no sheet with rows of numbers; put one row on each point"
        )
    name, lines = next(iter(sheets.items()))
    width = max(line.count("\t") for line in lines)
    lines = [line + "\t" * (width - line.count("\t")) for line in lines]
    table = parse_table(lines, source.path, source.decimal)
    if len(sheets) > 1:
        table.notes.append(
            f"{source.path}: took the sheet {name!r}, the first of {len(sheets)} with numbers"
        )
    return table


def _cell(value: object) -> str:
    return "" if value is None else " ".join(plain(str(value)).replace('"', "").split())


def _has_numbers(line: str) -> bool:
    return sum(cell.lstrip("-+−").lstrip(".")[:1].isdigit() for cell in line.split("\t")) > 1
