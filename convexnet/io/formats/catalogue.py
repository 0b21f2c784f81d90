"""The table of formats. A file is recognised by its content, and not by its suffix."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io import text
from convexnet.io.formats import (
    arrays,
    blocks,
    gltf,
    images,
    medical,
    outlines,
    plates,
    ply,
    scans,
    surfaces,
    vtk,
)
from convexnet.io.formats.source import Source
from convexnet.io.found import Cloud, Objects
from convexnet.io.masks import levels, objects
from convexnet.io.memory import claim
from convexnet.io.tables import Table, parse_table
from convexnet.settings import FilePath

Sign = Callable[[Source], object]
"""A test for the signature of a format in a file's content."""
Content = Table | objects.Mask | Cloud | Objects


class Format(NamedTuple):
    """A file format. `read` is its reader, or the remedy in words if it is not supported."""

    name: str
    sign: Sign
    read: Callable[[Source], Content] | str


def _bytes(pattern: bytes) -> Sign:
    return lambda source: re.match(pattern, source.content[:4000], re.DOTALL)


def _text(pattern: str) -> Sign:
    return lambda source: re.match(pattern, source.head, re.DOTALL)


def _member(pattern: str) -> Sign:
    return lambda source: any(re.search(pattern, name) for name in arrays.members(source))


def _refuse_light_curves(source: Source) -> Content:
    raise InputError(
        f"{source.path} holds light curves, and no points of a body; use problem=lightcurves "
        f"problem.data={source.path} problem.period=<hours>"
    )


_AS_CSV, _AS_MESH = "save it as CSV", "export it as STL, OBJ or PLY"
ALCDEF = Format(
    "ALCDEF",
    _text(r"(?i)(.*\n)?\s*STARTMETADATA"),
    "it has magnitudes, but not the vectors from the asteroid to the Sun and to the Earth. Get "
    "them from an ephemeris such as JPL Horizons, write DAMIT's layout and use problem=lightcurves",
)
_COMMENTS = r"(?:\s*#[^\n]*\n)*\s*"
_LIGHT_CURVES = (
    rf"{_COMMENTS}\d+[ \t]*\n{_COMMENTS}\d+[ \t]+[01]([ \t]*|([ \t]+\S+)*?[ \t]+[A-Za-z][^\n]*)\n"
    rf"{_COMMENTS}(\S+[ \t]+){{7}}\S+\s*\n"
)
FORMATS = (
    Format("NPY", _bytes(rb"\x93NUMPY"), arrays.read_npy),
    Format("XLSX", _member(r"^xl/workbook\.xml"), arrays.read_xlsx),
    Format("NPZ", _member(r"\.npy$"), arrays.read_npz),
    Format("3MF", _member(r"\.model$"), _AS_MESH),
    Format("OpenDocument", _member(r"^content\.xml"), "save it as XLSX or CSV"),
    Format("PyTorch", _member(r"\.pkl$"), "pickles are never opened, so use numpy.save"),
    Format("ZIP", _member(""), "unpack it"),
    Format("MAT 7.3", _bytes(rb"MATLAB 7\.3"), "save it with the option -v7"),
    Format("MAT", _bytes(rb"MATLAB 5"), arrays.read_mat),
    Format("LAS", _bytes(rb"LASF"), scans.read_las),
    Format("GLB", _bytes(rb"glTF"), gltf.read_glb),
    Format("STL", surfaces.is_stl, surfaces.read_stl),
    Format("TIFF", _bytes(rb"II[*+]\0|MM\0[*+]"), images.read_tiff),
    Format(
        "image",
        _bytes(rb"\x89PNG|GIF8|\xff\xd8\xff|BM.{4}\0\0|P[1-6]((\s|#[^\n]*\n)+\d+){2}\s"),
        images.read_image,
    ),
    Format(
        "PLY",
        lambda s: _bytes(rb"ply\s+format")(s) or _text(r"ply\s+(format|comment)")(s),
        ply.read_ply,
    ),
    Format("VTK", _bytes(rb"(\xef\xbb\xbf)?# vtk DataFile"), vtk.read_vtk),
    Format("PCD", scans.is_pcd, scans.read_pcd),
    Format("XLS", _bytes(rb"\xd0\xcf\x11\xe0"), "save it as XLSX or CSV"),
    Format("HDF5 or NetCDF", _bytes(rb"\x89HDF|CDF[\1\2]"), "save the points with numpy.save"),
    Format("pickle", _bytes(rb"\x80[\2-\5]"), "pickles are never opened, so use numpy.save"),
    Format("Parquet or Arrow", _bytes(rb"PAR1|ARROW1"), _AS_CSV),
    Format("E57", _bytes(rb"ASTM-E57"), "export it as LAS or PLY, as CloudCompare does"),
    Format("shapefile", _bytes(rb"\0\0\x27\x0a"), "export it as GeoJSON, as ogr2ogr does"),
    Format("GeoPackage or SQLite", _bytes(rb"SQLite format"), "export it as GeoJSON or CSV"),
    Format("FBX", _bytes(rb"Kaydara FBX|; FBX"), _AS_MESH),
    Format("NRRD", _bytes(rb"NRRD000"), medical.read_nrrd),
    Format("NIfTI", _bytes(rb".{344}n\+1\0|.{4}n\+2\0"), medical.read_nifti),
    Format(
        "DICOM or a NIfTI header", _bytes(rb".{128}DICM|.{344}ni1\0"), "save it as .nii or .nrrd"
    ),
    Format("FITS", _bytes(rb"SIMPLE  ="), _AS_CSV),
    Format("PDF", _bytes(rb"%PDF"), "copy its table into a CSV file"),
    Format(
        "VTK XML",
        _bytes(rb"(\xef\xbb\xbf)?\s*(<.*)?<VTKFile"),
        "save it as legacy VTK or PLY, as ParaView does",
    ),
    Format("SVG, KML or other XML", _text(r"<[?!a-zA-Z]"), "export the points as CSV or GeoJSON"),
    Format("STEP", _text(r"ISO-10303"), _AS_MESH),
    Format("DXF", _text(r"(999\s.*?)?0\s+SECTION"), "export it as STL, or an outline as CSV"),
    Format("Gmsh", _text(r"\$MeshFormat"), _AS_MESH),
    Format("PDS label", _text(r"PDS_VERSION_ID"), "give the table that it describes"),
    Format("XYZ", blocks.is_xyz, blocks.read_xyz),
    Format("cdd", blocks.is_cdd, blocks.read_cdd),
    ALCDEF,
    Format("light curves", _text(_LIGHT_CURVES), _refuse_light_curves),
    Format("GeoJSON", _text(r'\{\s*"|\[\s*[\[{]'), outlines.read_json),
    Format("OFF", _text(r"(#[^\n]*\s+)*(ST)?C?N?OFF\s*[#\d]"), surfaces.read_off),
    Format("OFF in other dimensions", _text(r"(#[^\n]*\s+)*(ST)?C?N?(4n?|n)OFF\s"), _AS_CSV),
    Format("OBJ", surfaces.is_obj, surfaces.read_obj),
    Format("WKT", outlines.is_wkt, outlines.read_wkt),
    Format("PTX", scans.is_ptx, scans.read_ptx),
)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_NEVER_TABLES = (".ply", ".obj", ".stl", ".off", ".glb", ".vtk", ".pcd", ".las", ".ptx", ".xlsx")
_CHUNK = 2**24


def opened(path: FilePath, decimal: str | None = None) -> Source:
    """Return a file's content, unpacked if it is compressed."""
    source = Source(path, text.read_bytes(path), Path(path).suffix.lower(), decimal)
    for sign, module in _PACKED.items():
        if source.content.startswith(sign):
            content = _unpacked(source, module)
            return Source(path, content, Path(Path(path).stem).suffix.lower(), decimal)
    return source


def _unpacked(source: Source, module: Any) -> bytes:
    """Decompress the content. No header can be trusted for its size, so the limits are tested as it
    grows."""
    chunks, size = [], 0
    try:
        with module.open(io.BytesIO(source.content)) as file:
            while chunk := file.read(_CHUNK):
                chunks.append(chunk)
                size += len(chunk)
                text.refuse_large(size, source.path)
                claim(size + 2 * _CHUNK, source.path)
    except (InputError, MemoryError):
        raise
    except Exception:  # Each library has errors of its own.
        raise source.damaged(module.__name__) from None
    return b"".join(chunks)


def recognised(source: Source) -> Content | None:
    """Read a file of a known format; return None if it can only be a text table."""
    for name, sign, read in FORMATS:
        if not sign(source):
            continue
        if isinstance(read, str):
            raise InputError(f"{source.path} is in a format that is not read ({name}); {read}")
        try:
            return read(source)
        except (InputError, MemoryError):
            raise
        except Exception:  # A damaged file raises errors of every kind.
            raise source.damaged(name) from None
    if source.suffix in _NEVER_TABLES:
        raise source.damaged(source.suffix[1:].upper())
    return None


def read_source(source: Source) -> Content:
    found = recognised(source) or plates.read_plates(source)
    found = found or parse_table(source.lines, source.path, source.decimal)
    if not isinstance(found, Table) or found.header:
        return found
    # A separator at the end of each line leaves an empty column.
    values = found.values[:, :-1] if np.isnan(found.values[:, -1]).all() else found.values
    if not levels.is_mask(values):
        return found
    mask = objects.of_array(values, source.path)
    mask.notes += found.notes
    return mask
