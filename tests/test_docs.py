import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest

from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.measurements import FUNCTIONALS
from experiments.asteroids import write_curves
from tests.oracles import directions, geometry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Return the language, the file name if there is one, and the text of each block of code."""
    text = page.read_text(encoding="utf-8")
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', text, re.MULTILINE | re.DOTALL)


def commands(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
    return [words[1:] for words in lines if words[:1] == ["convexnet"]]


def write_or_run(language, title, text, folder):
    """A block with a title is a file, and one of Python without is a program."""
    file = folder / (title or "block.py")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    if language == "python" and not title:
        runpy.run_path(str(file))


@pytest.mark.parametrize(
    "name", ["tutorial", "api", "architecture", pytest.param("proofs", marks=pytest.mark.slow)]
)
def test_the_commands_and_the_code_run(name, command, tmp_path, monkeypatch):
    monkeypatch.setitem(FUNCTIONALS, "reach", FUNCTIONALS["volume"])  # so that it is removed again
    for language, title, text in blocks(ROOT / "docs" / f"{name}.md"):
        write_or_run(language, title, text, tmp_path)
        for arguments in commands(text) if language == "sh" else ():
            run = command(*arguments, folder=None)
            assert run.code == 0, run.out + run.err
    assert name in ("architecture", "proofs") or list(tmp_path.glob("outputs/*/*/result.json"))


EXAMPLES = [
    arguments
    for page in PAGES
    for language, _, text in blocks(page)
    if language == "sh" and page.stem not in ("tutorial", "api")
    for arguments in commands(text)
    if arguments[0] not in ("report", "certify", "verify", "--config-dir")
]


@pytest.mark.parametrize("arguments", EXAMPLES, ids=" ".join)
def test_every_other_command_is_accepted(arguments, command, monkeypatch):
    """Up to the search itself, and without launchers and devices, which have tests of their own."""
    corners = np.vstack([np.eye(3), -np.eye(3)])
    np.savetxt("points.csv", directions(30, 3), delimiter=",", header="x,y,z")
    write_curves(Path("curves.txt"), geometry(), np.ones(len(geometry().dates)))
    np.savetxt("facets.csv", np.column_stack([corners, np.ones(6)]), delimiter=",")
    monkeypatch.setattr("convexnet.search.search.Search.run", lambda *_: {}["reached the search"])
    run = command(*(a for a in arguments if not re.match("hydra.launcher|device=", a)), folder=None)
    searches = arguments[0] not in ("measure", "--help")
    assert "reached the search" in run.out + run.err if searches else run.code == 0


def test_the_code_of_the_derived_bodies_runs(tmp_path, monkeypatch):
    monkeypatch.setitem(CONSTRUCTIONS, "midpoints", None)  # so that it is removed again
    (text,) = (
        text for language, _, text in blocks(ROOT / "docs/derived.md") if language == "python"
    )
    (tmp_path / "block.py").write_text(text, encoding="utf-8")
    assert runpy.run_path(str(tmp_path / "block.py"))["quarter"].error < 1e-9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = (
            re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
        )
        slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        assert not anchor or anchor in slugs, f"{path}#{anchor}"


@pytest.mark.parametrize("number", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_the_code_of_the_equations_runs(number, tmp_path):
    texts = [
        text for language, _, text in blocks(ROOT / "docs/equations.md") if language == "python"
    ]
    (tmp_path / "block.py").write_text(texts[number], encoding="utf-8")
    assert runpy.run_path(str(tmp_path / "block.py"))["found"].error < 1e-6


@pytest.mark.slow
def test_the_forward_model_of_the_manual_runs(command, tmp_path):
    for language, title, text in blocks(ROOT / "docs/indirect.md"):
        write_or_run(language, title, text, tmp_path)
        for arguments in commands(text) if language == "sh" else ():
            assert arguments[0] != "--config-dir" or command(*arguments).code == 0
    assert (tmp_path / "run" / "shape.png").exists()
