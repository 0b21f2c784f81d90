"""The manual against the product. `make manual` runs all its examples in full."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest

from convexnet.functionals.derived.sets import CONSTRUCTIONS
from convexnet.functionals.measurements import FUNCTIONALS
from experiments import manual
from experiments.pages import PAGES, ROOT, Picture, agrees, arguments_of, blocks_of, parts_of

WHOLE = (
    "tutorial",
    "api",
    "architecture",
    "indirect",
    "measure",
    "proofs",
    "layer",
    "networks",
    "sets",
)
"""All examples of these pages run. Of the others the first does, and programs that only measure."""
LONG = ("gallery", "results")
"""The examples of these pages take minutes."""


def in_this_process(arguments):
    """Leave out launchers and devices, which have tests of their own."""
    return [word for word in arguments if not re.match("hydra.launcher|device=", word)]


@pytest.fixture
def run_block(command, tmp_path, monkeypatch, capsys):
    """Run a block in this process, and return what its program or its last command prints."""
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.setitem(FUNCTIONALS, "reach", FUNCTIONALS["volume"])  # so that it is removed again
    monkeypatch.setitem(CONSTRUCTIONS, "midpoints", CONSTRUCTIONS["polar"])

    def run(block):
        printed = ""
        if block.title or block.language == "python":
            file = tmp_path / (block.title or "block.py")
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(block.text, encoding="utf-8")
            if not block.title:
                runpy.run_path(str(file))
                printed = capsys.readouterr().out
        for line in filter(manual.can_run, block.commands):
            result = command(*in_this_process(arguments_of(line)[1:]), folder=None)
            assert result.code == 0, result.out + result.err
            printed = result.out
        return printed

    return run


@pytest.mark.ci
@pytest.mark.parametrize("name", [name for name in PAGES if name not in LONG])
def test_the_examples_print_what_the_page_shows(name, run_block):
    blocks = [
        block
        for block in blocks_of(PAGES[name])
        if block.language != "sh" or any(map(manual.can_run, block.commands))
    ]
    assert name in ("glossary", "performance") or next(x for x in blocks if not x.title).output
    for number, block in enumerate(blocks):
        measures = block.language == "python" and "cn.solve" not in block.text
        if name in WHOLE or number == 0 or measures:
            printed = run_block(block)
            assert block.output is None or agrees(printed, block.output), printed


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_a_page_runs_in_full(name, tmp_path):
    manual.run_page(PAGES[name], tmp_path, Path(sys.executable).parent)


def test_another_value_or_other_words_do_not_agree():
    shown = "custom: area = 0.5773503 ± 1e-12\n  …\n"
    assert agrees("[  1.0 s] step 3\ncustom: area = 0.577351 ± 2e-07\n  shape: smooth\n", shown)
    assert not agrees("custom: area = 0.579 ± 1e-12\n", shown)
    assert not agrees("custom: volume = 0.5773503 ± 1e-12\n", shown)


def test_a_page_is_checked_and_rewritten(tmp_path):
    page, programs = tmp_path / "page.md", Path(sys.executable).parent
    program = "```python\nprint('value', 6 * 7)\nopen('a.svg', 'w').write('new')\n```\n"
    page.write_text(program + '\n```text\nvalue 41\n```\n\n![](figures/b.svg "a.svg")\n')
    with pytest.raises(manual.ExampleFailed, match="value 42"):
        manual.run_page(page, tmp_path / "first", programs)
    manual.run_page(page, tmp_path / "second", programs, update=True)
    assert blocks_of(page)[0].output == "value 42\n"
    assert (tmp_path / "figures" / "b.svg").read_text() == "new"


EXAMPLES = [
    arguments[1:]
    for name, page in PAGES.items()
    for block in blocks_of(page)
    for arguments in map(arguments_of, block.commands)
    if name not in WHOLE and arguments[0] == "convexnet" and arguments[1] != "report"
    # An earlier run's folder exists only when the whole page is run.
    if not (arguments[1] == "measure" and arguments[2].startswith("outputs/"))
]


def example(arguments):
    """A measurement is made in full, a sweep has many jobs, and an inner search is tried on sample
    bodies first."""
    long = arguments[0] in ("measure", "-m") or re.search("=(point|direction)", " ".join(arguments))
    return pytest.param(arguments, marks=[pytest.mark.ci] if long else [], id=" ".join(arguments))


@pytest.mark.parametrize("arguments", [example(arguments) for arguments in EXAMPLES])
def test_every_other_command_is_accepted(arguments, command, monkeypatch):
    """Each runs up to the search itself."""
    shutil.copytree(ROOT / "docs" / "examples", "docs/examples")
    monkeypatch.setattr(
        "convexnet.search.driver.search.Search.run", lambda *_: {}["reached the search"]
    )
    run = command(*in_this_process(arguments), folder=None)
    searches = arguments[0] not in ("measure", "functionals", "--help")
    assert "reached the search" in run.out + run.err if searches else run.code == 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    links = re.findall(r'\]\((?!http)([^)# ]*)#?([^) ]*)(?: "[^"]*")?\)', page.read_text("utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = (
            re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
        )
        slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        assert not anchor or anchor in slugs, f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    texts = {name: page.read_text("utf-8") for name, page in PAGES.items()}
    assert {*re.findall(r"\(docs/(\w+)\.md\)", texts["README"]), "README"} == set(PAGES)
    for picture in (ROOT / "docs" / "figures").rglob("*.*"):
        assert picture.relative_to(ROOT / "docs").as_posix() in "".join(texts.values())


def test_each_problem_of_the_gallery_has_its_command_value_and_picture():
    parts = parts_of(PAGES["gallery"])
    assert len(parts) == 28 and all(isinstance(picture, Picture) for picture in parts[1::2])
    assert all(len(block.commands) == 1 and " ± " in block.output for block in parts[::2])
