"""The files that are derived from a solution: its mesh and its figures."""

from concurrent.futures import ThreadPoolExecutor

import torch

from convexnet.bodies.body import Body
from convexnet.io.folder import RunFolder
from convexnet.io.meshes import mesh_suffixes
from convexnet.problems.picture import marked, plain
from convexnet.problems.solving import Prepared
from convexnet.search.search import Solution

_RUNNERS_UP = 2
"""That the figure shows beside the best shape."""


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
    panels = problem.panels(body, search.setup)
    others = zip(
        solution.runners_up[:_RUNNERS_UP], solution.metrics.get("optima", [])[1:], strict=False
    )
    panels = [marked(panels[0], body), *panels[1:]] + [
        marked(plain(other, f"Runner-up: {found['value']:.7g}, {found['starts']} start(s)"), other)
        for other, found in others
    ]
    plots.save(plots.shape_figure(panels), folder.path / "shape")
    reference = solution.reference.value if solution.reference else None
    curves = plots.convergence_figure(
        folder.history(), problem.title, solution.value, reference, problem.training_label
    )
    plots.save(curves, folder.path / "convergence")
