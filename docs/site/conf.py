"""`make site`: Sphinx's settings for the manual. The source folder is the repository's root."""

import re

import convexnet

project, release = "convexnet", convexnet.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "docs/site/index", ["README.md", "docs/*.md", "docs/site/*.md"]
myst_heading_anchors, default_role = 3, "literal"
html_theme, html_title, html_show_copyright = "furo", "convexnet", False
autodoc_typehints = "none"


def _bars_as_text(app: object, kind: str, name: str, *rest: list[str]) -> None:
    """In our docstrings |x| is a norm, and no substitution."""
    lines = rest[-1]
    lines[:] = [line if ">>>" in line else re.sub(r"\|", r"\\|", line) for line in lines]


def setup(app: object) -> None:
    app.connect("autodoc-process-docstring", _bars_as_text)  # type: ignore[attr-defined]
