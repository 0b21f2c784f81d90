"""`make manual`: run the examples of the README and the manual in full, as a reader would.

Each page runs in a folder of its own. `pages.py` tells how a page marks its outputs and pictures.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from convexnet.errors import nearest
from experiments.pages import PAGES, ROOT, Block, Picture, agrees, arguments_of, as_shown, parts_of


class ExampleFailed(Exception):
    """An example has ended with an error, or has printed something else than its page shows."""


def can_run(command: str) -> bool:
    """Commands that install or upload something are left out, as are those that need a cluster."""
    words = arguments_of(command)
    return words[0] == "convexnet" and "hydra/launcher=slurm" not in words


def _execute(command: str, folder: Path, programs: Path) -> str:
    """Run a command line with the `programs` first on the path, and return what it prints."""
    path = f"{programs}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "WANDB_MODE": "disabled", "MPLBACKEND": "agg"}
    start = time.perf_counter()
    run = subprocess.run(
        command, shell=True, cwd=folder, env=environment, capture_output=True, encoding="utf-8"
    )
    print(f"{time.perf_counter() - start:5.0f} s  {' '.join(command.split())}", flush=True)
    with open(folder / "log.txt", "a", encoding="utf-8") as log:
        log.write(f"$ {command}\n{run.stdout}{run.stderr}\n")
    if run.returncode:
        raise ExampleFailed(f"{command} ended with {run.returncode}:\n{run.stdout}{run.stderr}")
    return run.stdout.replace(f"{folder.resolve()}{os.sep}", "")


def _run_block(block: Block, folder: Path, programs: Path) -> str:
    """Return what the program, or the block's last command, prints."""
    if block.title or block.language == "python":
        file = folder / (block.title or "example.py")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(block.text, encoding="utf-8")
        return "" if block.title else _execute("python example.py", folder, programs)
    printed = ""
    for command in block.commands:
        if can_run(command):
            printed = _execute(command, folder, programs)
        else:
            print(f"not run  {' '.join(command.split())}", flush=True)
    return printed


def _newest(folder: Path, name: str) -> Path:
    files = sorted(folder.rglob(name), key=lambda file: file.stat().st_mtime)
    if not files:
        raise ExampleFailed(f"no example has written {name}")
    return files[-1]


def run_page(page: Path, folder: Path, programs: Path, update: bool = False) -> None:
    """Check the page's outputs, or with `update` replace them and its pictures."""
    shutil.copytree(ROOT / "docs" / "examples", folder / "docs" / "examples")
    text, outputs = page.read_text(encoding="utf-8"), []
    for part in parts_of(page):
        if isinstance(part, Picture):
            source = _newest(folder, part.source)
            if update:
                part.path.parent.mkdir(exist_ok=True)
                shutil.copyfile(source, part.path)
            continue
        printed = _run_block(part, folder, programs)
        if part.output is not None:
            outputs.append((part.span, as_shown(printed, part.output)))
            if not (update or agrees(printed, part.output)):
                raise ExampleFailed(f"the page shows\n{part.output}but it prints\n{outputs[-1][1]}")
    if update:
        for (start, end), output in reversed(outputs):
            text = text[:start] + output + text[end:]
        page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser("make manual", description=__doc__)
    parser.add_argument("pages", nargs="*", help="names such as README or fit; default: all")
    parser.add_argument("--update", action="store_true", help="rewrite outputs and pictures")
    parser.add_argument(
        "--programs",
        type=Path,
        default=Path(sys.executable).parent,
        help="the folder with the python and convexnet to use, such as a wheel's environment",
    )
    given, failed = parser.parse_args(), []
    for name in set(given.pages) - set(PAGES):
        parser.error(f"there is no page {name}; {nearest(name, PAGES)}")
    for name in given.pages or PAGES:
        print(f"== {name}", flush=True)
        folder = ROOT / "outputs" / "manual" / name
        shutil.rmtree(folder, ignore_errors=True)
        try:
            run_page(PAGES[name], folder, given.programs.absolute(), given.update)
        except ExampleFailed as error:
            print(f"error: {error}", file=sys.stderr, flush=True)
            failed.append(name)
    if failed:
        sys.exit(f"error: examples of {', '.join(failed)} failed; see outputs/manual/PAGE/log.txt")


if __name__ == "__main__":
    main()
