"""What the formats of cameras, microscopes and desktop programs say beyond their plain arrays."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.io import savemat

from robustam import InputError
from robustam.errors import TooLargeError
from tests.files.reading import read
from tests.files.samples import (
    BYTES,
    FRAME,
    SAMPLES,
    STACK,
    buffered,
    cell,
    mib,
    picture,
    tiff,
    workbook,
    zipped,
)

COLOUR = np.moveaxis(BYTES[:3], 0, -1)


@pytest.mark.parametrize("kind", ["PNG", "BMP", "TIFF", "tifffile"])
def test_one_channel_of_a_colour_image(kind):
    def saved(values):
        if kind == "tifffile":
            return buffered(lambda buffer: tifffile.imwrite(buffer, values, photometric="rgb"))
        return picture(values, kind)

    with pytest.raises(InputError, match="colour") as raised:
        read(saved(COLOUR))
    for name, channel in zip(raised.value.choices, BYTES[:3], strict=True):
        np.testing.assert_array_equal(read(saved(COLOUR), dataset=name).values, channel)
    np.testing.assert_array_equal(read(saved(COLOUR), dataset="channels").values, COLOUR)
    blue = read(saved(COLOUR * np.uint8([0, 0, 1])))
    np.testing.assert_array_equal(blue.values, BYTES[2])
    assert "blue" in blue.notes[0]
    with pytest.raises(InputError, match='named "purple"'):
        read(saved(COLOUR), dataset="purple")


def test_imagej_calibrations():
    def values(**calibration):
        return read(tiff(STACK, imagej=True, metadata={"cf": 0} | calibration)).values

    signed = (STACK.astype(int) - 32768).astype("i2")
    np.testing.assert_array_equal(values(c0=-32768.0, c1=1.0), signed, strict=True)
    np.testing.assert_array_equal(values(c0=2.0, c1=0.5), 2 + STACK / 2)


def test_the_series_of_a_tiff_together_and_apart():
    def write(buffer):
        with tifffile.TiffWriter(buffer) as writer:
            for part in (STACK[0], STACK[1:6], STACK[6:]):
                writer.write(part)

    np.testing.assert_array_equal(read(buffered(write)).values, STACK)
    np.testing.assert_array_equal(read(buffered(write), dataset="series_2").values, STACK[6:])
    with pytest.raises(InputError, match="series_3"):
        read(buffered(write), dataset="series_3")


def test_fits_extensions_scaling_and_compression():
    scaled = fits.ImageHDU(FRAME // 2 * 0.5, name="DARK")
    scaled.scale("int16", bscale=0.5, bzero=100)
    units = [fits.PrimaryHDU(), fits.CompImageHDU(STACK, name="SCI"), scaled]
    data = buffered(fits.HDUList(units).writeto)
    np.testing.assert_array_equal(read(data, dataset="SCI").values, STACK)
    np.testing.assert_array_equal(read(data, dataset="DARK").values, FRAME // 2 * 0.5)


def test_merlin_takes_its_scan_from_the_header_file():
    scan = read(("a.mib", mib(STACK[:6])), ("a.hdr", "HDR,\nScanX:\t3\nScanY:\t2\n"))
    np.testing.assert_array_equal(scan.values, STACK[:6].reshape(2, 3, 6, 9))
    with pytest.raises(InputError, match="raw stream"):
        read(mib(STACK).replace(b"U16", b"R64"))


def test_empad_is_known_by_its_size_and_its_scan():
    stored = np.random.default_rng(0).random((2, 3, 130, 128), "f4")
    data, xml = stored.tobytes(), "<root><pix_x>3</pix_x><pix_y>2</pix_y></root>"
    for files in ([("scan_x3_y2.raw", data)], [("a.raw", data), ("a.xml", xml)]):
        np.testing.assert_array_equal(read(*files).values, stored[:, :, :128])
    for file in (("a.raw", data), ("scan_x3_y2.raw", data[: -130 * 128 * 4])):
        with pytest.raises(InputError, match="no format"):
            read(file)


def test_sheets_and_their_columns():
    data = workbook(
        notes=[["Nothing here"]],
        scan=[["Run 7"], [], ["x\uff08\u00b5m\uff09", "y (\u00b5m)"], [1.5, 2], [3, None]],
        light=[["amplitude"], [1.5], [None], [2]],
    )
    with pytest.raises(InputError, match="several arrays") as raised:
        read(data)
    assert raised.value.choices == ("scan", "light")
    scan = read(data, dataset="scan")
    np.testing.assert_array_equal(scan.values, [[1.5, 2], [3, np.nan]])
    assert scan.units == ["um", "um"]
    assert read(data, dataset="scan/0").values.tolist() == [1.5, 3]
    np.testing.assert_array_equal(read(data, dataset="light").values, [1.5, np.nan, 2])


def test_a_cell_is_taken_only_where_there_is_no_plain_array():
    variables = {"frame": FRAME, "parts": cell([STACK[0], STACK[1, :2]]), "all": cell(STACK)}
    data = buffered(lambda buffer: savemat(buffer, variables))
    np.testing.assert_array_equal(read(data).values, FRAME)
    np.testing.assert_array_equal(read(data, dataset="parts/2").values, STACK[1, :2])


def test_octave_variables_stay_apart():
    text = (
        "# Created by Octave\n"
        "# name: z\n# type: complex matrix\n# rows: 2\n# columns: 2\n"
        " (1,2) (3,-4)\n (0,1) (NA,0)\n\n"
        "# name: note\n# type: string\n# elements: 1\n# length: 3\n1 2\n\n"
        "# name: s\n# type: sparse matrix\n# nnz: 2\n# rows: 3\n# columns: 2\n1 2 5\n3 1 -1.5\n\n"
        "# name: n\n# type: scalar\n7\n"
    )
    np.testing.assert_array_equal(read(text, dataset="z").values, [[1 + 2j, 3 - 4j], [1j, np.nan]])
    assert read(text, dataset="s").values.toarray().tolist() == [[0, 5], [0, 0], [-1.5, 0]]
    assert read(text, dataset="n").values == 7


def declaring(name, offset, layout, *numbers):
    data = bytearray(SAMPLES[name][0])
    struct.pack_into(layout, data, offset, *numbers)
    return bytes(data)


def long_animation():
    data = bytearray(SAMPLES["animated png"][0])
    at = data.index(b"acTL")
    struct.pack_into(">I", data, at + 4, 1 << 30)
    struct.pack_into(">I", data, at + 12, zlib.crc32(data[at : at + 12]))
    return bytes(data)


def wide_sheet():
    return workbook(a=[[1] * 16_000] + [[1]] * 300)


@pytest.mark.parametrize(
    "make",
    [
        lambda: declaring("mrc", 0, "<3i", 9000, 9000, 9000),
        lambda: declaring("bmp", 18, "<2i", 12_000, 12_000),
        lambda: declaring("jpeg", SAMPLES["jpeg"][0].index(b"\xff\xc0") + 5, ">2H", 12_000, 12_000),
        lambda: declaring("mat 4", 4, "<2i", 30_000, 30_000),
        lambda: declaring("dm4", SAMPLES["dm4"][0].rindex(b"ImageTags") - 7, "<I", 1 << 30),
        long_animation,
        wide_sheet,
        lambda: zipped({"xl/workbook.xml": bytes(140 << 20)}),
        lambda: "# name: s\n# type: sparse matrix\n# nnz: 0\n# rows: 9000000000\n# columns: 2\n",
    ],
    ids=["mrc", "bmp", "jpeg", "mat 4", "dm4", "apng", "sheet", "xlsx", "octave"],
)
def test_a_declared_size_is_refused_before_memory_is_taken(make, monkeypatch):
    monkeypatch.setenv("ROBUSTAM_MAX_EXPANSION", "100")
    with pytest.raises(TooLargeError):
        read(make())


@pytest.mark.parametrize("name", [name for name in SAMPLES if name not in ("csv", "json")])
def test_every_reader_keeps_to_the_limit_of_decoded_bytes(name, monkeypatch):
    data, values = SAMPLES[name]
    monkeypatch.setenv("ROBUSTAM_MAX_DECODED_BYTES", str(values.nbytes - 1))
    with pytest.raises(TooLargeError):
        read(data)


def test_a_compressed_fits_image_cannot_expand_without_bound():
    data = buffered(fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(FRAME)]).writeto)
    for card in (b"ZNAXIS1 =", b"ZNAXIS2 ="):
        at = data.index(card) + 10
        data = data[:at] + b"90000".rjust(20) + data[at + 20 :]
    with pytest.raises(TooLargeError):
        read(data)
