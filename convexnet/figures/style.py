"""What figures and pages agree on: colours, the point of view, and which edges to draw."""

import numpy as np

from convexnet.io.formats.triangles import sides_of
from convexnet.io.meshes import face_normals
from convexnet.problems.picture import Panel

FILL, INK, ACCENT, SIDE, SOLID = "#cfe0f2", "#16324f", "#c2571a", "#2f6db0", "#a9c8ea"
UNKNOWN = "#bbbbbb"
"""The colour of a part that has no value."""
CAMERA = np.array([[-0.6, 0.8, 0.0], [-0.352, -0.264, 0.898], [0.718, 0.539, 0.44]])
"""The camera's axes, as rows: right, up, and towards the viewer."""
_MOST_POINTS = 4000
_DECADE = 10


def spans_decades(values: np.ndarray) -> bool:
    """Tell whether values are positive, and differ so much that a logarithmic axis shows more."""
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < _DECADE * values.min() < values.max())


def thinned(index: np.ndarray) -> np.ndarray:
    return index[:: len(index) // _MOST_POINTS + 1]


def colour_range(panel: Panel) -> tuple[float, float] | None:
    held = (panel.colours, panel.point_values, panel.field_values)
    values = next((values for values in held if values is not None), None)
    if values is None:
        return None
    if panel.signed:
        reach = float(panel.reach or np.nanquantile(np.abs(values), 0.995) or 1.0)
        return -reach, reach
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = max(1e-3 * abs(high) - (high - low), 0) / 2 + (1.0 if low == high == 0 else 0)
    return low - margin, high + margin


def creases(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends (e, 2) of a body's edges, and the normals (e, 2, 3) on both sides."""
    ends = np.sort(sides_of(faces), 1)
    order = np.lexsort(ends.T)
    sides = face_normals(vertices, faces)[order // 3].reshape(-1, 2, 3)
    cosines = (sides[:, 0] * sides[:, 1]).sum(1)
    sharp = cosines < 0.995
    if len(faces) > 200:  # A curved body shows only its true edges.
        sharp = (cosines < 0.95) & (np.linalg.norm(sides, axis=2).min(1) > 0.5)
    return ends[order[::2]][sharp], sides[sharp]
