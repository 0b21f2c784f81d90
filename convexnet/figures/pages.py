"""Self-contained pages and spreadsheets, in which users' text stays text."""

import base64
import hashlib
import html
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from convexnet.io.atomic import write_text
from convexnet.io.sheets import as_csv

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #16324f; margin: 2em; background: white }
table { border-collapse: collapse; margin-bottom: 2em; font-variant-numeric: tabular-nums }
th, td { padding: .3em .8em; border-bottom: 1px solid #d8dee6; text-align: left; max-width: 34em }
th { position: sticky; top: 0; background: #eef3f9 }
tr.best { background: #e4f4dc; font-weight: 600 } tr.bad { color: #a12a12 }
main { display: flex; flex-wrap: wrap; gap: 2em } aside img { width: 320px; height: 320px }
.view { width: min(640px, 90vw); height: 560px } h2 { font-size: 1.1em }
small { overflow-wrap: anywhere }
figure { margin: 0 0 1em } figure svg { max-width: 100%; height: auto }
circle { fill: #2f6db0; cursor: pointer } circle:hover, circle:focus { fill: #c2571a; outline: 0 }
"""


class Markup(str):
    """Text that is already HTML."""


def tag(name: str, *children: Any, **attributes: Any) -> Markup:
    """Return an element. Whatever is not `Markup` is escaped."""
    pairs = (
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    inner = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    return Markup(
        f"<{name}{''.join(pairs)}>" + ("" if name in ("img", "meta") else f"{inner}</{name}>")
    )


def data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def thumbnail(picture: Path, height: int) -> str | None:
    from PIL import Image

    try:
        with Image.open(picture, formats=["PNG"]) as image:
            small, buffer = image.convert("RGB"), io.BytesIO()
    except OSError:
        return None
    small.thumbnail((4 * height, height))
    small.save(buffer, "JPEG", quality=85)
    return data_url("jpeg", buffer.getvalue())


def write_page(
    path: Path,
    title: str,
    *body: Markup,
    script: str = "",
    compiles: bool = False,
    library: str = "",
) -> None:
    """Write an HTML page that may load nothing, and run no script but `script`. With `compiles`,
    that script may also evaluate code that it generates. `library` is the relative path of a file
    of ours that runs before it."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    if library:
        # A browser checks no hash of a local file, so a nonce marks it.
        policy += f" 'nonce-{digest}'"
        body += (tag("script", src=library, nonce=digest),)
    if compiles:
        policy += " 'unsafe-eval'"
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    # The script may have megabytes, which each enclosing tag would copy.
    opening = ('<!doctype html>\n<html lang="en">', tag("head", *head), "<body>", tag("h1", title))
    write_text(path, "".join([*opening, *body, "<script>", script, "</script></body></html>"]))


def write_sheet(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    write_text(path, as_csv(rows))
