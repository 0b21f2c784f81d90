"""The content of a file, as the reader of each format gets it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convexnet.errors import InputError
from convexnet.io.memory import claim
from convexnet.io.text import decode, split_lines
from convexnet.settings import FilePath

_BLOCK = 2**20
_PER_BYTE, _PER_LINE = 5, 250
IN_ARRAYS, AS_OBJECTS = 40, 200
"""The bytes of memory for each number of a text: held in arrays, or as Python objects."""


@dataclass
class Source:
    """A file's content. `suffix` is that of the file inside, if it was compressed."""

    path: FilePath
    content: bytes
    suffix: str
    decimal: str | None = None

    @cached_property
    def lines(self) -> list[str]:
        self.claim(IN_ARRAYS)
        return split_lines(decode(self.content, self.path))

    @cached_property
    def head(self) -> str:
        """The text that the file begins with; empty if the file is binary."""
        try:
            return "\n".join(split_lines(decode(self.content[:20_000], self.path))).lstrip()
        except InputError:
            return ""

    def claim(self, per_word: int) -> None:
        """Claim the memory for reading the file as text, with `per_word` bytes for each word."""
        content = self.content
        lines = max(content.count(b"\n"), content.count(b"\r"))
        claim(_PER_BYTE * len(content) + _PER_LINE * lines + per_word * self._words, self.path)

    @cached_property
    def _words(self) -> int:
        """Count the words and the cells, also the empty ones."""
        codes, count = np.frombuffer(self.content, np.uint8), 0
        for start in range(0, len(codes), _BLOCK):
            block = codes[start : start + _BLOCK + 1]
            blank = (block == ord(" ")) | (block == ord("\n"))
            count += int(np.count_nonzero(blank[1:] & ~blank[:-1]))
        return count + sum(self.content.count(mark) for mark in b",;|\t[")

    def damaged(self, name: str) -> InputError:
        return InputError(f"{self.path} is damaged, cut short or no {name} file; export it again")

    def unread(self, feature: str, remedy: str) -> InputError:
        """Return the error for a feature that bears on the geometry, and is not supported."""
        return InputError(f"{self.path} has {feature}, which convexnet does not read; {remedy}")
