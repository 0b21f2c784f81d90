"""Meshes of the unit ball, as points (n, d) and simplices. The solver maps them onto the body."""

import contextlib
import itertools
import signal

import numpy as np

from convexnet.errors import InputError


def ball(dim: int, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Subdivide the cross-polytope by Freudenthal's rule, and round each of its shells."""
    corners = np.indices((divisions,) * dim).reshape(dim, -1).T
    steps = [np.eye(dim, dtype=int)[list(order)] for order in itertools.permutations(range(dim))]
    paths = np.array([np.vstack([0 * s[:1], s.cumsum(0)]) for s in steps])
    cells = (corners[:, None, None] + paths).reshape(-1, dim + 1, dim)
    cells = -np.diff(cells, append=0)
    cells = cells[(cells >= 0).all((1, 2))]
    signs = np.array(list(itertools.product((1, -1), repeat=dim)))
    points, index = np.unique(
        (cells * signs[:, None, None]).reshape(-1, dim), axis=0, return_inverse=True
    )
    shell = np.abs(points).sum(1, keepdims=True)
    rays = np.sin(np.pi / 2 * points / np.maximum(shell, 1))
    rays /= np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
    return rays * shell / divisions, index.reshape(-1, dim + 1)


def cones(vertices: np.ndarray, faces: np.ndarray, divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Join a polytope's faces to the origin, and halve the edges into `divisions` parts."""
    import skfem

    dim = vertices.shape[1]
    points = np.vstack([vertices, np.zeros(dim)])
    simplices = np.column_stack([faces, np.full(len(faces), len(vertices))])
    mesh = (skfem.MeshTri, skfem.MeshTet)[dim - 2](points.T.copy(), simplices.T.copy())
    mesh = mesh.refined(divisions.bit_length() - 1)
    return mesh.p.T, mesh.t.T


def with_gmsh(outline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate a polygon, with elements of the size of its sides."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"solver.mesh=gmsh cannot load gmsh ({error}); install the extra with "
            "pip install '.[gmsh]', or use solver.mesh=ball"
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    # gmsh lets a broken pipe kill the process. Windows has no such signal; a thread sets none.
    with contextlib.suppress(AttributeError, ValueError, TypeError):
        signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE))
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes, size = gmsh.model.geo, np.ptp(outline)
        tags = [shapes.addPoint(x, y, 0) for x, y in outline / size]
        lines = [shapes.addLine(a, b) for a, b in zip(tags, tags[1:] + tags[:1], strict=True)]
        for line in lines:
            shapes.mesh.setTransfiniteCurve(line, 2)
        shapes.addPlaneSurface([shapes.addCurveLoop(lines)])
        shapes.synchronize()
        gmsh.model.mesh.generate(2)
        numbers, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2)[1]
    finally:
        gmsh.finalize()
    order = np.argsort(numbers)
    triangles = np.searchsorted(numbers[order], corners).reshape(-1, 3)
    return size * coordinates.reshape(-1, 3)[order, :2], triangles
