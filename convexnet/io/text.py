"""From a user's file to lines of text, whatever program saved it."""

import codecs
import os
import re

from convexnet.errors import InputError
from convexnet.io.memory import claim
from convexnet.settings import FilePath

LARGEST_FILE = 500 * 10**6
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_LOOKALIKES |= dict.fromkeys("\u00a0\u202f\u2009", " ")


def refuse_large(size: int, path: FilePath) -> None:
    if size > LARGEST_FILE:
        raise InputError(
            f"{path} holds more than the limit of {LARGEST_FILE / 1e6:.0f} MB; "
            "keep a random subset of its rows"
        )


def read_bytes(path: FilePath) -> bytes:
    try:
        size = os.path.getsize(path)
        refuse_large(size, path)
        claim(size, path)
        with open(path, "rb") as file:
            content = file.read()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if not content or content.isspace():
        raise InputError(f"{path} is empty; give a file that holds data")
    return content


def decode(content: bytes, path: FilePath) -> str:
    """Return the text of a file. Digits are the same in every code page, so only the width of the
    characters must be known."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is neither text nor in a format that is read; save it as CSV")
    return plain(text)


def plain(text: str) -> str:
    """Replace the characters that only look like a minus sign or a blank."""
    if not text.isascii() or "\x1a" in text:
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
    return text


def split_lines(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n")
