import re

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.measurements import FUNCTIONALS
from convexnet.runner.quoting import quoted
from convexnet.solvers.catalogue import SOLVERS


def parsed(text):
    return OverridesParser.create().parse_overrides([quoted(f"problem.key={text}")])[0]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("dirichlet(2)/dirichlet(1)", "dirichlet(2)/dirichlet(1)"),
        ("area / diameter^2", "area / diameter^2"),
        ('"robin(1, 2)"', "robin(1, 2)"),
        ("robin(1, -2) * area", "robin(1, -2) * area"),
        ("diameter ≤ 1", "diameter ≤ 1"),
        ("[width == 1, inside box(2, 1) at (0, 1)]", ["width == 1", "inside box(2, 1) at (0, 1)"]),
        ('["area <= 1", perimeter >= 4]', ["area <= 1", "perimeter >= 4"]),
        ('inside "C:\\my files\\a,b.stl"', 'inside "C:\\my files\\a,b.stl"'),
        ("[1, 2]", [1, 2]),
    ],
)
def test_one_pair_of_quotes_is_enough(typed, meant):
    assert parsed(typed).value() == meant


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("max(area, 1),robin(1, 2)", ["max(area, 1)", "robin(1, 2)"]), ("range(1,3)", [1, 2])],
)
def test_commas_still_sweep(typed, meant):
    assert [getattr(value, "text", value) for value in parsed(typed).sweep_iterator()] == meant


def test_the_command_line_takes_them(command):
    keys = "problem.maximize=area / diameter^2", "problem.subject_to=[inradius >= 1, area <= 9]"
    run = command("problem=custom", *keys, "optimizer.steps=3", "figures=false")
    assert list(run.result["metrics"]["violations"]) == ["inradius >= 1", "area <= 9"]


def test_constraints_between_commas_get_a_remedy(command):
    run = command(
        "problem=custom", "problem.maximize=area", "problem.subject_to=area <= 1, diameter <= 1"
    )
    assert run.code == 2 and "problem.subject_to='[area <= 1,diameter <= 1]'" in run.err


def test_every_functional_is_listed(command):
    tables = command("functionals", folder=None).out.split("\n\n")
    public = [name for name in FUNCTIONALS if not name.startswith("_")]
    for table, names in zip(tables, (public, list(CONSTRUCTIONS)), strict=True):
        lines = table.splitlines()[1:]
        assert [line.split()[0].partition("(")[0] for line in lines] == names
        assert all(len(line.split()) > 3 for line in lines)


def test_the_listing_from_the_source_agrees_with_the_loaded_functionals(command):
    lines = command("functionals", folder=None).out.split("\n\n")[0].splitlines()[1:]
    for line in lines:
        written, dimensions, meaning = re.split(" {2,}", line)
        functional = FUNCTIONALS[written.partition("(")[0]]
        able = [kind for kind in SOLVERS.values() if functional.needs in kind.abilities]
        expected = functional.dims or sorted({dim for kind in able for dim in kind.dims})
        assert written == functional.written
        assert dimensions == (", ".join(map(str, expected)) or "any")
        assert " ".join(functional.function.__doc__.split()).startswith(meaning)
