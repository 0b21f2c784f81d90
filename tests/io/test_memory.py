"""A reader takes no more memory than it has claimed, and claims no more than there is."""

import gzip
import json
import subprocess
import sys
import tracemalloc

import numpy as np
import openpyxl
import pytest
import tifffile
import trimesh
from PIL import Image

from convexnet import InputError
from convexnet.io import memory
from convexnet.io.points import read_measurements
from tests.oracles import directions

POINTS = directions(8000, 3)
BALL = (sum(x**2 for x in np.ogrid[-50:51, -50:51, -50:51]) < 49**2).astype(np.uint8)
DISC = np.hypot(*np.ogrid[-500:501, -500:501]) < 490
SPHERE = trimesh.creation.icosphere(4)
LARGE = {
    "table": lambda file: np.savetxt(file, POINTS),
    "short numbers": lambda file: np.savetxt(file, 9 * POINTS, "%.0f"),
    "array": lambda file: np.save(file, (100 * POINTS).astype(np.int8)),
    "stack": lambda file: tifffile.imwrite(file, BALL, compression="zlib"),
    "image": lambda file: Image.fromarray(DISC).convert("RGB").save(file, "png"),
    "outline": json.dumps({"type": "Polygon", "coordinates": [POINTS[:, :2].round(2).tolist()]}),
    **{kind: SPHERE.export(file_type=kind) for kind in ("obj", "off", "stl", "stl_ascii", "ply")},
    "glb": SPHERE.export(file_type="glb"),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_file_is_refused_if_the_limit_is_what_it_takes(name, saved, monkeypatch):
    file = saved(LARGE[name])
    read_measurements(file)  # The libraries' own memory does not count.
    tracemalloc.start()
    read_measurements(file)
    taken = tracemalloc.get_traced_memory()[1] - file.stat().st_size
    tracemalloc.stop()
    monkeypatch.setattr(memory, "MOST_MEMORY", 10 * taken)
    read_measurements(file)
    monkeypatch.setattr(memory, "MOST_MEMORY", taken)
    with pytest.raises(InputError, match="MB of memory"):
        read_measurements(file)


CAPPED = """
import re, resource, sys
import openpyxl, scipy.ndimage, scipy.spatial, tifffile
from convexnet.io.points import InputError, read_measurements
used = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 250_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        print(read_measurements(path).what)
    except InputError as error:
        print(error)
"""


@pytest.mark.ci
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells what is free")
def test_under_a_cap_small_files_that_unpack_to_much_are_read_or_refused(tmp_path):
    plane = np.pad(np.ones((400, 400), np.uint8), 56)
    for name, slices in (("fits.tif", 70), ("large.tif", 400)):
        stack = np.broadcast_to(plane, (slices, *plane.shape))
        tifffile.imwrite(tmp_path / name, stack, compression="zlib")
    (tmp_path / "lines.gz").write_bytes(gzip.compress(b"1 2\n" * 4_000_000, 1))
    (tmp_path / "bytes.gz").write_bytes(gzip.compress(b"1" * 10**7, 1) * 40)
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A1000000"] = 1
    book.save(tmp_path / "corners.xlsx")
    files = ["fits.tif", "large.tif", "lines.gz", "bytes.gz", "corners.xlsx"]
    run = subprocess.run(
        [sys.executable, "-c", CAPPED, *files], cwd=tmp_path, capture_output=True, text=True
    )
    first, *others = run.stdout.splitlines()
    assert first.startswith(f"{70 * 400**2} pixels"), run.stderr
    assert len(others) == 4 and all("MB that are free" in line for line in others), others
