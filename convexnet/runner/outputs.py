"""The files that are derived from a solution: its mesh and its figures."""

from concurrent.futures import ThreadPoolExecutor

import torch

from convexnet.bodies.body import Body
from convexnet.io.folder import RunFolder
from convexnet.io.meshes import mesh_suffixes
from convexnet.problems.solving import Prepared
from convexnet.search.search import Solution


@torch.no_grad()
def write_outputs(folder: RunFolder, search: Prepared, solution: Solution, draw: bool) -> None:
    bodies = search.problem.members(solution.body)
    # Qhull releases the interpreter's lock, so the mesh is made while the figures are drawn.
    with ThreadPoolExecutor(1) as pool:
        mesh = pool.submit(_write_mesh, folder, bodies[0])
        if len(bodies) > 1:
            from convexnet.figures.gallery import write_gallery

            write_gallery(folder.path, bodies, solution.metrics)
        if draw:
            _write_figures(folder, search, solution, bodies[0])
        mesh.result()


def _write_mesh(folder: RunFolder, body: Body) -> None:
    for suffix in mesh_suffixes(body.dim)[:1]:
        body.mesh().save(folder.path / f"shape{suffix}")


def _write_figures(folder: RunFolder, search: Prepared, solution: Solution, body: Body) -> None:
    from convexnet.figures import plots

    problem = search.problem
    plots.save(plots.shape_figure(problem.panels(body, search.setup)), folder.path / "shape")
    reference = solution.reference.value if solution.reference else None
    curves = plots.convergence_figure(
        folder.history(), problem.title, solution.value, reference, problem.training_label
    )
    plots.save(curves, folder.path / "convergence")
