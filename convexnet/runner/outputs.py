"""The files that are derived from a solution: its mesh and its figures."""

import torch

from convexnet.io.meshes import mesh_suffixes
from convexnet.runner.folder import RunFolder
from convexnet.search.search import Search, Solution


@torch.no_grad()
def write_outputs(folder: RunFolder, search: Search, solution: Solution, draw: bool) -> None:
    problem = search.problem
    bodies = problem.members(solution.body)
    for suffix in mesh_suffixes(bodies[0].dim)[:1]:
        bodies[0].mesh().save(folder.path / f"shape{suffix}")
    if len(bodies) > 1:
        from convexnet.runner.gallery import write_gallery

        write_gallery(folder.path, bodies, solution.metrics)
    if not draw:
        return
    from convexnet.runner import figures

    figures.save(
        figures.shape_figure(problem.panels(bodies[0], search.setup)), folder.path / "shape"
    )
    reference = solution.reference.value if solution.reference else None
    curves = figures.convergence_figure(
        folder.history(), problem.title, solution.value, reference, problem.training_label
    )
    figures.save(curves, folder.path / "convergence")
