"""Lines for the user."""

import re
import sys

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, error: bool = False) -> None:
    """Print a line, whatever the terminal's encoding, and even if nobody reads it any more.
    Control characters, which only users' text can bring, are escaped."""
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "ascii"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        pass
