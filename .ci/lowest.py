"""Print the dependencies of pyproject.toml, each pinned to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path


def pinned(requirement: str) -> str:
    wanted, semicolon, marker = requirement.partition(";")
    found = re.fullmatch(r"([\w.\[\]-]+).*?>=([\w.]+).*", wanted.replace(" ", ""))
    if not found:
        sys.exit(f"{requirement} has no lower bound; give it one with >= in pyproject.toml")
    return f"{found[1]}=={found[2]}{semicolon}{marker}"


if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
    print(*map(pinned, project["dependencies"]), sep="\n")
