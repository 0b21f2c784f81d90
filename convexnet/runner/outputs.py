"""The files that are derived from a solution: its mesh, its figures, and the problem's own."""

import torch

from convexnet.io.meshes import mesh_suffixes
from convexnet.runner import figures
from convexnet.runner.folder import RunFolder
from convexnet.search.search import Search, Solution


@torch.no_grad()
def write_outputs(folder: RunFolder, search: Search, solution: Solution) -> None:
    problem, body = search.problem, solution.body
    for suffix in mesh_suffixes(body.dim)[:1]:
        body.mesh().save(folder.path / f"shape{suffix}")
    figures.save(figures.shape_figure(problem.panels(body, search.setup)), folder.path / "shape")
    reference = solution.reference.value if solution.reference else None
    curves = figures.convergence_figure(
        folder.history(), problem.title, solution.value, reference, problem.training_label
    )
    figures.save(curves, folder.path / "convergence")
