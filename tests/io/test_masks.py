import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFilter

from convexnet import InputError

Z, Y, X = np.ogrid[:7, :30, :40]
BLOCK = (255 * ((abs(Z - 3) <= 2) & (abs(Y - 12) <= 5) & (abs(X - 20) <= 10))).astype(np.uint8)
PLATE = BLOCK[3]
DISC = np.hypot(*np.ogrid[-15:16, -15:16]) <= 15.2


def tiff(values, **keys):
    return lambda file: tifffile.imwrite(file, values, **keys)


def image(values, kind="png", **keys):
    return lambda file: Image.fromarray(values).save(file, kind, **keys)


def imagej(values, axes="ZYX", resolution=(4, 2), **metadata):
    return tiff(values, imagej=True, resolution=resolution, metadata={"axes": axes, **metadata})


def ome(**sizes):
    metadata = {f"PhysicalSize{key}": size for key, size in sizes.items()}
    return tiff(BLOCK, ome=True, metadata={"axes": "ZYX", **metadata})


@pytest.mark.parametrize(
    ("content", "volume", "words"),
    [
        (imagej(BLOCK, unit="micron", spacing=3), 300, "0.25 × 0.5 × 3 µm (ImageJ)"),
        (imagej(BLOCK, unit="um", spacing=3000, zunit="nm"), 300, "0.25 × 0.5 × 3 µm"),
        (ome(X=0.25, Y=0.5, Z=3000, ZUnit="nm"), 300, "0.25 × 0.5 × 3 µm (OME)"),
        (imagej(PLATE, "YX", (300, 300), unit="inch"), 200, "in pixels"),
        (tiff(PLATE, resolution=(300, 300), resolutionunit="INCH"), 200, "in pixels"),
        (image(PLATE, dpi=(300, 150)), 200, "not square"),
        (tiff(BLOCK, bigtiff=True, compression="lzw"), 800, "7 pages for slices"),
        (imagej(np.stack([BLOCK] * 2, 1), "ZCYX", (1, 1)), 800, "took channel1"),
        (tiff(np.stack([PLATE, 0 * PLATE, 0 * PLATE], 2), photometric="rgb"), 200, "rgbff0000"),
        (lambda file: np.save(file, np.stack([PLATE] * 3, 2)), 200, "value 255"),
    ],
)
def test_a_microscope_s_calibration_counts_and_a_printer_s_does_not(content, volume, words, read):
    found, said = read(content)
    assert found == pytest.approx(volume) and words in said


def test_spacing_overrides_the_calibration(read):
    assert read(ome(X=0.25, Y=0.5), spacing=[1, 2, 3])[0] == pytest.approx(4800)
    assert read(image(PLATE), spacing=0.5)[0] == pytest.approx(50)
    for content, keys in [
        (ome(X=0.25, Y=0.5), {}),
        (tiff(BLOCK), {"spacing": [1, 2]}),
        (tiff(BLOCK), {"spacing": -1}),
        ("0 0\n1 0\n0 1", {"spacing": 2}),
    ]:
        with pytest.raises(InputError, match="problem.spacing"):
            read(content, **keys)


def test_channels_and_frames_that_differ_are_objects(volumes):
    other = BLOCK * (X < 21)
    found = volumes(imagej(np.stack([BLOCK, other], 1), "ZCYX", (1, 1)))
    assert found == pytest.approx({"channel1": 800, "channel2": 400})
    found = volumes(imagej(np.stack([PLATE, other[3]]), "TYX", (1, 1)))
    assert found == pytest.approx({"frame1": 200, "frame2": 100})


@pytest.mark.parametrize("content", [tiff(BLOCK, metadata=None), imagej(BLOCK, unit="um")])
def test_a_stack_that_is_cut_short_is_refused(content, saved, read):
    whole = saved(content).read_bytes()
    for share in (0.3, 0.6, 0.8):
        with pytest.raises(InputError, match="cut short|missing"):
            read(whole[: int(share * len(whole))])


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize(
    "inside",
    [
        np.add(*np.ogrid[:20, :30]) >= 8,
        np.abs(np.mgrid[-9:10, -9:10]).sum(0) <= 9,
        DISC,
        np.pad(DISC[15:, 15:], (0, 9)),
        np.stack([DISC] * 6),
    ],
    ids=["chamfer", "diamond", "disc", "in a corner", "cylinder"],
)
def test_a_tightly_cropped_object_is_told_from_its_background(inside, dark, read):
    said = read(lambda file: np.save(file, inside != dark))[1]
    assert f"{inside.sum()} pixels of value {int(not dark)} (not {int(dark)})" in said


def test_the_other_value_can_be_chosen(read):
    assert read(image(PLATE), object=0)[0] == pytest.approx(29 * 39)


@pytest.mark.parametrize("labels", [(1, 255), (2, 3), (300, 70_000)])
def test_each_label_is_an_object(labels, volumes):
    values = np.where(PLATE, labels[0], 0).astype(np.uint8 if labels[1] < 256 else np.int32)
    values[22:28, :6] = labels[1]
    expected = pytest.approx({str(labels[0]): 200, str(labels[1]): 25})
    assert volumes(tiff(values)) == volumes(lambda file: np.save(file, values)) == expected


def test_each_colour_is_an_object(volumes):
    values = np.full((30, 40, 3), 255, np.uint8)
    values[PLATE > 0], values[22:28, :6] = (200, 0, 0), (0, 0, 200)
    assert volumes(image(values)) == pytest.approx({"rgbc80000": 200, "rgb0000c8": 25})


def test_separate_parts_are_taken_together_with_a_note(read, volumes):
    values = PLATE.copy()
    values[22:28, 1:7] = 255
    assert "2 separate parts" in read(image(values))[1]
    assert volumes(image(values), object="each") == pytest.approx({"part1": 200, "part2": 25})


@pytest.mark.parametrize("kind", ["png", "jpeg"])
def test_a_blurred_mask_is_cut_halfway(kind, read):
    blurred = Image.fromarray(np.pad(PLATE, 30)).filter(ImageFilter.GaussianBlur(0.6))
    volume, said = read(image(np.asarray(blurred), kind))
    assert volume == pytest.approx(200, abs=2) and "blurred mask" in said
