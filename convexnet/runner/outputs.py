"""The files that are derived from a solution: its mesh, its figures and its page."""

import torch

from convexnet import threads
from convexnet.bodies.revolved import Revolved
from convexnet.io.atomic import write_text
from convexnet.io.folder import RunFolder
from convexnet.io.meshes import mesh_suffixes
from convexnet.problems.meridians import meridian_csv
from convexnet.problems.solving import Prepared
from convexnet.runner.plot_process import PlotProcess
from convexnet.search.driver.search import Solution


@torch.no_grad()
def write_outputs(
    folder: RunFolder,
    search: Prepared,
    solution: Solution,
    plotter: PlotProcess | None,
    in_sweep: bool = False,
) -> None:
    """Write a solution's mesh, its problem's own files and, with a `plotter`, its figures. The jobs
    of a sweep share what they can, in the folder above theirs."""
    bodies = search.problem.members(solution.body)
    with threads.single():
        try:
            if plotter:
                _order_figures(folder, search, solution, plotter, in_sweep)
        finally:
            for suffix in mesh_suffixes(bodies[0].dim)[:1]:
                bodies[0].mesh().save(folder.path / f"shape{suffix}")
            if isinstance(bodies[0], Revolved):
                write_text(folder.path / "meridian.csv", meridian_csv(bodies[0]))
            for name, text in search.problem.files(solution).items():
                write_text(folder.path / name, text)
            if len(bodies) > 1:
                from convexnet.figures.gallery import write_gallery

                write_gallery(folder.path, bodies, solution.metrics)
        if plotter:
            plotter.finish()


def _order_figures(
    folder: RunFolder, search: Prepared, solution: Solution, plotter: PlotProcess, in_sweep: bool
) -> None:
    from convexnet.figures.viewer import write_viewer

    problem, reference = search.problem, solution.reference and solution.reference.value
    curves = folder.history(), problem.title, solution.value, reference, problem.training_label
    annotations = problem.sense, search.state.phases, "remaining_gain" in solution.metrics
    plotter.draw(folder.path / "convergence", "convergence_figure", *curves, *annotations)
    panels = search.panels(solution)
    plotter.draw(folder.path / "shape", "shape_figure", panels)
    for name, charts in problem.charts(solution).items():
        plotter.draw(folder.path / name, "charts_figure", charts)
    write_viewer(folder.path / "shape.html", str(solution).partition("\n")[0], panels, in_sweep)
