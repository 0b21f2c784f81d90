"""A table whose rows are samples from a set: any columns of numbers, in any units, perhaps with a
label each. Nothing is guessed of what the columns mean."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from convexnet.errors import InputError
from convexnet.io.columns import chosen, is_whole, keys_of, numeric
from convexnet.io.formats.catalogue import opened, recognised
from convexnet.io.found import Cloud, listed
from convexnet.io.points import name_of
from convexnet.io.tables import Table, on_host, parse_table, table_of
from convexnet.settings import Array, FilePath

DIMS = range(2, 25)
_ROW_NAMES = {"", "id", "index", "idx", "no", "nr", "row", "unnamed0"}
"""A column of such a name only tells the rows apart, if its values are whole and all differ."""
_INSIDE = {"1", "true", "t", "yes", "y", "inside", "in", "feasible", "ok", "pass"}
_OUTSIDE = {"0", "-1", "false", "f", "no", "n", "outside", "out", "infeasible", "fail"}
_DEPENDENT = 1e-7
"""A combination of standardised columns that varies less than this is constant."""
_SAMPLE = 100_000
"""So many rows tell a column's median and its commonest value."""
_MISSING = {"na", "n/a", "none", "null", "?"}
_LARGEST_EXPONENT = 280
"""A volume must stay so many decades from 1, to leave room within the range of float64."""


class Samples(NamedTuple):
    """Points (n, d) with their columns' `names`, and for labelled ones which are `inside`."""

    points: np.ndarray
    names: list[str]
    inside: np.ndarray | None
    notes: list[str]
    path: FilePath


def read_samples(
    source: FilePath | Array,
    columns: Sequence[Any] | None = None,
    decimal: str | None = None,
    skip_nan: bool = False,
    labels: str | int | Array | None = None,
    inside: str | float | None = None,
) -> Samples:
    """Read a file or an array. `labels` is a column's name or number, or one label for each row, of
    which `inside` is the one of the points inside."""
    table = _table(source, decimal)
    table.skip_nan, spared = skip_nan, []
    if isinstance(labels, str | int):
        spared = _label_column(table, labels)
        labels = _cells(table, spared[0])
    marks = None if labels is None else _marks(table, labels, inside)
    used = chosen(table, columns) if columns else _measured(table, spared)
    if set(used) & set(spared):
        raise InputError("problem.columns names the column of the labels too; leave that one out")
    if len(used) not in DIMS:
        raise InputError(
            f"{table.path} has {len(used)} column(s) of numbers, and a set takes {DIMS[0]} to "
            f"{DIMS[-1]}; choose them with problem.columns"
        )
    names = [_name(table, column) for column in used]
    if marks is None:
        return Samples(table.take(used), names, None, table.notes, table.path)
    lines = table.rows
    points = table.take(used)
    marks = marks[np.isin(lines, table.rows)]
    if not (known := np.isfinite(marks)).all():
        if not skip_nan:
            raise InputError(
                f"{table.path}, line {table.rows[known.argmin()]}: the label is missing "
                f"({np.count_nonzero(~known)} in all); correct them, or set problem.skip_nan=true"
            )
        table.notes.append(f"{table.path}: left out {np.count_nonzero(~known)} unlabelled row(s)")
    return Samples(points[known], names, marks[known] > 0, table.notes, table.path)


def _table(source: FilePath | Array, decimal: str | None) -> Table:
    if isinstance(source, Array):
        return _of_frame(source) if hasattr(source, "columns") else _of_array(source)
    file = opened(source, decimal)
    found = recognised(file) or parse_table(file.lines, source, decimal)
    if isinstance(found, Cloud):
        return table_of(found.points, source)
    if not isinstance(found, Table):
        raise InputError(f"{source} reads as an image or as shapes; save the samples as CSV")
    return found


def _of_array(values: Any) -> Table:
    """Truth values count as numbers, since a column of them may hold the labels."""
    values = np.asarray(on_host(values))
    return table_of(values.astype(float) if values.dtype == bool else values, name_of(values))


def _of_frame(frame: Any) -> Table:
    """A data frame may have columns of text beside those of numbers."""
    held = [np.asarray(frame[name]) for name in frame.columns]
    values = [x if x.dtype.kind in "bfiu" else np.full(len(x), np.nan) for x in held]
    table = table_of(np.column_stack(values).astype(float), "the data frame")
    table.header = [str(name) for name in frame.columns]
    table.cells = lambda line: [str(column[line - 1]) for column in held]
    return table


def _name(table: Table, column: int) -> str:
    given = table.header[column] if table.header else ""
    return "".join(filter(str.isprintable, given)) or f"column {column + 1}"


def _measured(table: Table, spared: Sequence[int]) -> list[int]:
    """Return the columns of numbers but row numbers, and note which others are left out."""
    table.refuse_strays()
    keys, used = keys_of(table), []
    for column in numeric(table):
        values = table.values[:, column]
        named = bool(table.header) and keys[column] in _ROW_NAMES and is_whole(table, column)
        counts = (np.diff(values) == 1).all() or (named and len(np.unique(values)) == len(values))
        if column not in spared and not counts:
            used.append(column)
    others = [c for c in range(len(keys)) if c not in (*used, *spared)]
    if left := [_name(table, c) for c in others if keys[c] or c < len(keys) - 1]:
        table.notes.append(
            f"{table.path}: left out {listed(left)}, as text, row numbers or mostly empty; "
            "problem.columns chooses the columns"
        )
    return used


def _label_column(table: Table, name: str | int) -> list[int]:
    try:
        return chosen(table, [name])
    except InputError as error:
        raise InputError(str(error).replace("problem.columns", "problem.labels")) from None


def _cells(table: Table, column: int) -> np.ndarray:
    """Return a column as numbers if it has nothing else, and otherwise as text."""
    values = table.values[:, column]
    if table.cells is None or np.isfinite(values).all():
        return values
    cells = (table.cells(line)[column : column + 1] for line in table.rows.tolist())
    return np.array(["".join(cell).strip(" \t\"'") for cell in cells])


def _spelt(label: Any) -> str:
    """Return a label in small letters, a number in its shortest form, and NaN as no text."""
    text = str(label).strip().lower()
    try:
        return "" if np.isnan(float(text)) else f"{float(text) + 0.0:.15g}"
    except ValueError:
        return text


def _marks(table: Table, labels: Any, inside: str | float | None) -> np.ndarray:
    """Return 1 for each row inside, 0 for one outside, and NaN for one without a label."""
    labels = np.asarray(on_host(labels))
    if labels.shape not in ((len(table.rows),), (len(table.rows), 1)):
        raise InputError(
            f"problem.labels has the shape {labels.shape}, and the data has {len(table.rows)} "
            "rows; give one label for each"
        )
    labels = labels.ravel().astype(str) if labels.dtype == object else labels.ravel()
    distinct, index = np.unique(labels, return_inverse=True)
    words = [_spelt(label) for label in distinct.tolist()]
    gaps = _MISSING if inside is None else _MISSING - {_spelt(inside)}
    words = ["" if word in gaps else word for word in words]
    kinds = sorted(set(words) - {""})
    if len(kinds) < 2:
        raise InputError(
            f"{table.path}: all labels are {listed(kinds) or 'missing'}; give points of both "
            "kinds, or for points inside alone use problem=enclosure"
        )
    if inside is not None and _spelt(inside) not in kinds:
        raise InputError(f"problem.inside: no label is {inside!r}; choose from {listed(kinds)}")
    if inside is None and not (len(kinds) == 2 and _INSIDE & {*kinds} and _OUTSIDE & {*kinds}):
        raise InputError(
            f"{table.path}: cannot tell which of the labels {listed(kinds)} means inside; name it, "
            f"as with problem.inside={kinds[-1]}"
        )
    within = _INSIDE if inside is None else {_spelt(inside)}
    return np.array([float(word in within) if word else np.nan for word in words])[index]


def standardised(points: np.ndarray) -> np.ndarray:
    """Return the columns less their medians, in units of their median distance from those. Neither
    far rows nor a value that most rows share can spoil that."""
    sample = points[:: len(points) // _SAMPLE + 1]
    middle = np.median(sample, axis=0)
    spreads = [np.median(x[x > 0]) if x.any() else 1.0 for x in np.abs(sample - middle).T]
    return (points - middle) / spreads


def refuse_atoms(samples: Samples, coverage: float) -> None:
    """Refuse a value that so many rows share that a flat set would hold enough of them."""
    rows = samples.points[:: len(samples.points) // _SAMPLE + 1]
    for name, column in zip(samples.names, rows.T, strict=True):
        values, counts = np.unique(column, return_counts=True)
        if (share := counts.max() / len(rows)) >= coverage and counts.max() > 1 and coverage < 1:
            raise InputError(
                f"{samples.path}: {share:.1%} of the rows have the value "
                f"{values[counts.argmax()]:g} in {name}, so the least set would have no volume; "
                "raise problem.coverage above that, or leave the column out with problem.columns"
            )


def refuse_flat(points: np.ndarray, names: list[str], path: FilePath, which: str = "") -> None:
    """Refuse points that span no volume, and name the columns that cause it. `which` says what
    rows these are, if they are not all."""
    if len(constant := np.flatnonzero(np.ptp(points, axis=0) == 0)):
        raise InputError(
            f"{path}: {listed([names[c] for c in constant])} is constant{which}, so the set would "
            "have no volume; leave it out with problem.columns"
        )
    scales = np.ptp(points, axis=0) / 2
    if abs(exponent := np.log10(scales).sum()) > _LARGEST_EXPONENT:
        raise InputError(
            f"{path}: a volume of about 1e{exponent:.0f} is beyond floating point; give the "
            "columns other units"
        )
    # As unit vectors in homogeneous coordinates the rows keep their rank, and no far one dominates.
    rows = np.column_stack([standardised(points), np.ones(len(points))])
    rows /= np.abs(rows).max(1, keepdims=True)
    triangle = np.linalg.qr(rows / np.linalg.norm(rows, axis=0), mode="r")
    _, extents, axes = np.linalg.svd(triangle)
    if extents[-1] < _DEPENDENT:
        involved = [names[c] for c in np.flatnonzero(np.abs(axes[-1, :-1]) > 1e-4)]
        raise InputError(
            f"{path}: {listed(involved)} depend linearly on each other{which}, so the set would "
            "have no volume; leave one of them out with problem.columns"
        )
