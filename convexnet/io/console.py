"""Lines for the user."""

import sys


def say(text: str, error: bool = False) -> None:
    """Print a line, whatever the terminal's encoding, and even if nobody reads it any more."""
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "ascii"
    try:
        stream.write(text.encode(encoding, "replace").decode(encoding) + "\n")
        stream.flush()
    except OSError:
        pass
