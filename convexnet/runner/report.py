"""`summary.csv` and `report.html` for any run folders: `convexnet report FOLDER...`."""

import argparse
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from convexnet.errors import InputError
from convexnet.figures.pages import Markup, tag, thumbnail, write_page, write_sheet
from convexnet.io.console import say
from convexnet.runner.collection import Run, over_seeds, quartiles, read_runs, varied_keys
from convexnet.status import with_error

_PROBLEM_KEYS = (
    "problem",
    "problem.minimize",
    "problem.maximize",
    "problem.subject_to",
    "problem.boundary",
    "problem.data",
    "problem.vertices",
    "problem.facets",
)
"""The keys in which runs must agree for their values to be compared."""
_OF_FITS = (
    " For each loss, the best fit is that of the least held-out residual, since following the "
    "noise lowers the value."
)


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("convexnet report", description="Compare runs in one table.")
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument(
        "-o", "--output", type=Path, help="where to write; default: the one folder given, else here"
    )
    options = parser.parse_args(arguments)
    output = options.output or (options.folders[0] if len(options.folders) == 1 else Path())
    write_report(options.folders, output)
    say(f"wrote {output / 'summary.csv'} and {output / 'report.html'}")


def write_report(folders: Sequence[Path], output: Path) -> None:
    runs = read_runs(folders)
    if not runs:
        raise InputError(f"{folders[0]} holds no run; give the folder of a run or a sweep")
    keys = varied_keys(runs)
    runs.sort(key=lambda run: [_order(run.keys.get(key)) for key in keys])
    # Values of different problems cannot be compared, so each problem has its own best run.
    leaders = (run for group in over_seeds(runs, _PROBLEM_KEYS) for run in _leaders(group))
    sets = [run for run in runs if not (run.result.get("metrics") or {}).get("selectable", True)]
    best = {run.folder.path for run in leaders if run.ok} - {run.folder.path for run in sets}
    fits = any(run.held_out is not None for run in runs)
    groups = over_seeds(runs, [key for key in keys if key != "seed"])
    spreads = {
        run.folder.path: spread
        for group in groups
        for spread in [quartiles(group)]
        for run in group
    }
    fields = ("value", "error", "status", "seconds")
    output.mkdir(parents=True, exist_ok=True)

    def place(run: Run) -> str:
        return os.path.relpath(run.folder.path, output.resolve())

    further = ["held_out_residual"] if fits else []
    sheet: list[list[Any]] = [
        [*keys, *fields, "best", "q1", "median", "q3", "message", "folder", *further]
    ]
    rows = []
    for run in runs:
        result, marked = run.result, run.folder.path in best
        settings = [_shown(run, key) for key in keys]
        spread = spreads[run.folder.path] or (None,) * 3
        sheet.append(
            [
                *settings,
                *map(result.get, fields),
                marked,
                *spread,
                result.get("message"),
                place(run),
                *([run.held_out] if fits else []),
            ]
        )
        pictures = (
            thumbnail(run.folder.path / f"{stem}.png", 130) for stem in ("diagram", "shape")
        )
        picture = next(filter(None, pictures), None)
        cells = [
            *settings,
            with_error(result["value"], result["error"]) + (" ★ best" if marked else ""),
            *(["" if run.held_out is None else f"{run.held_out:.4g}"] if fits else []),
            result["status"] if run.ok else f"{result['status']}: {result.get('message')}",
            "" if result["seconds"] is None else f"{result['seconds']:.1f}",
            tag("img", src=picture, alt="the shape") if picture else "",
            tag("small", place(run)),
        ]
        rows.append(_row("td", cells, class_="best" if marked else "" if run.ok else "bad"))
    write_sheet(output / "summary.csv", sheet)
    header = _row("th", [*keys, "value ± error", *further, "status", "seconds", "shape", "folder"])
    caution = (
        " No set from samples is marked as best: choosing one by these values would break its "
        "guarantee, and bias its errors."
    )
    confirmed = f"{sum(run.ok for run in runs)} of {len(runs)} runs have a confirmed value."
    tally = tag("p", confirmed + (_OF_FITS if fits else "") + (caution if sets else ""))
    seeds = _over_seeds(groups, keys[:-1]) if "seed" in keys else []
    table = tag("table", header, *rows, id="runs")
    write_page(
        output / "report.html",
        f"convexnet: {output.resolve().name}",
        tally,
        *seeds,
        *_plots(runs, keys),
        tag("h2", "Runs"),
        table,
    )


def _leaders(runs: Sequence[Run]) -> list[Run]:
    """Return the best run of a problem, or of fits to a file the best for each loss, in whose terms
    the held-out residual is measured."""
    fits: dict[str | None, list[tuple[float, Run]]] = {}
    for run in runs:
        if run.held_out is not None:
            loss = run.settings.get("problem.loss", run.keys.get("problem.loss"))
            fits.setdefault(loss, []).append((run.held_out, run))
    best = [min(each, key=lambda pair: pair[0])[1] for each in fits.values()]
    return best or [min(runs, key=lambda run: run.objective)]


def _plots(runs: Sequence[Run], keys: Sequence[str]) -> list[Markup]:
    """Compare the confirmed runs of each quantity: their curves, and their values by each key."""
    quantities: dict[tuple[Any, ...], list[Run]] = {}
    for run in filter(lambda run: run.ok, runs):
        names = (str(run.result.get(key, "value")) for key in ("problem", "label", "sense"))
        quantities.setdefault(tuple(names), []).append(run)
    # A key of the problem may change the label, as the k of λk does. Such runs share their plots.
    if len({(problem, sense) for problem, _, sense in quantities}) == 1 < len(quantities):
        (problem, _, sense), every = next(iter(quantities)), sum(quantities.values(), [])
        quantities = {(problem, "value", sense): every}
    parts = []
    for (problem, label, sense), group in quantities.items():
        from convexnet.figures.comparison import Entry, curves_figure, inline, values_figure

        varied = [key for key in keys if len({str(run.keys.get(key)) for run in group}) > 1]
        entries = [
            Entry(_name(run, varied), run.keys, *_numbers(run), run.folder.history())
            for run in group
        ]
        figures = {"curves": curves_figure(entries, label, -1 if sense == "maximize" else 1)}
        figures |= {"values": values_figure(entries, varied, label)} if varied else {}
        parts.append(tag("h2", f"{problem}: {label}"))
        for kind, figure in figures.items():
            parts.append(tag("figure", inline(figure, f"{len(parts)}"), class_=kind))
    return parts


def _numbers(run: Run) -> tuple[float, float, float]:
    return run.result["value"], run.result["error"] or 0.0, run.result["seconds"] or 0.0


def _name(run: Run, keys: Sequence[str]) -> str:
    """Name a run by its settings other than the seed."""
    implied = ("seed", "parametrization.network") if "parametrization" in keys else ("seed",)
    given = (key for key in keys if key not in implied and run.keys.get(key) is not None)
    return " ".join(f"{key.rpartition('.')[2]}={_shown(run, key)}" for key in given)


def _over_seeds(groups: Sequence[Sequence[Run]], keys: Sequence[str]) -> list[Markup]:
    rows = [_row("th", [*keys, "median", "interquartile range", "confirmed runs"])]
    for group in groups:
        spread = quartiles(group)
        numbers = (
            [f"{spread[1]:.8g}", f"{spread[0]:.8g} to {spread[2]:.8g}"] if spread else ["", ""]
        )
        count = f"{sum(run.ok for run in group)} of {len(group)}"
        rows.append(_row("td", [*(_shown(group[0], key) for key in keys), *numbers, count]))
    return [tag("h2", "Over seeds"), tag("table", *rows, id="seeds")]


def _row(kind: str, cells: Sequence[Any], **attributes: str) -> Markup:
    return tag("tr", *(tag(kind, cell) for cell in cells), **attributes)


def _shown(run: Run, key: str) -> Any:
    value = run.keys.get(key, "")
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict | None) else value


def _order(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (float("-inf"), str(value))
