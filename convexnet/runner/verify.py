"""`convexnet verify FILE`: check a certificate, and exit with 0 only if its proof holds."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from convexnet.errors import InputError
from convexnet.io.console import say
from convexnet.proofs.verifier import Rejected, verify


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("convexnet verify", description="Check a certificate.")
    parser.add_argument("file", type=Path, help="from convexnet certify -o")
    path = parser.parse_args(arguments).file
    if not path.is_file():
        raise InputError(f"there is no file {path}; give one that convexnet certify -o wrote")
    try:
        say(verify(path.read_bytes()))
    except Rejected as error:
        say(f"error: {path} proves nothing: {error}; make it anew with certify", error=True)
        sys.exit(1)
