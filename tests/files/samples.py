"""One small file of each format, written by that format's own library."""

import bz2
import gzip
import io
import struct
import tempfile
import zipfile
from pathlib import Path

import fabio
import h5py
import hdf5plugin
import imagecodecs
import mrcfile
import numpy as np
import openpyxl
import tifffile
from astropy.io import fits
from PIL import Image
from scipy.io import savemat

from tests.support import npy

FRAME = np.random.default_rng(0).integers(0, 60_000, (6, 9)).astype(np.uint16)
STACK = np.array([FRAME + index for index in range(11)])


def written(write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "file.tmp"))
        return path.read_bytes()


def hdf5(build=None, userblock=0, **datasets):
    def write(path):
        with h5py.File(path, "w", userblock_size=userblock) as file:
            file.update(datasets)
            if build:
                build(file)

    return written(write)


def buffered(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)

    return buffered(write)


def tiff(values, **options):
    return buffered(
        lambda buffer: tifffile.imwrite(buffer, values, photometric="minisblack", **options)
    )


def matlab_73(values):
    def build(file):
        file["frames"] = values.T
        file["frames"].attrs["MATLAB_class"] = np.bytes_(values.dtype.name)

    return b"MATLAB 7.3 MAT-file".ljust(512) + hdf5(build, userblock=512)[512:]


def edf(stack):
    image = fabio.edfimage.EdfImage(data=stack[0])
    for frame in stack[1:]:
        image.append_frame(data=frame)
    return written(lambda path: image.write(str(path)))


def spe(stack):
    header = bytearray(4100)
    for layout, offset, value in (
        ("<H", 42, 9),
        ("<h", 108, 3),
        ("<H", 656, 6),
        ("<i", 1446, len(stack)),
        ("<i", 2996, 0x01234567),
    ):
        struct.pack_into(layout, header, offset, value)
    return bytes(header) + stack.tobytes()


def mib(stack):
    header = f"MQ1,000001,00384,01,{stack.shape[2]:04},{stack.shape[1]:04},U16,   1x1,01,"
    return b"".join(header.encode().ljust(384) + frame.astype(">u2").tobytes() for frame in stack)


def gatan(values, version, axes=(), volts=200e3):
    """With a thumbnail first, as DigitalMicrograph has. `axes` are (step, unit) pairs."""
    width = 4 if version == 3 else 8

    def encoded(value):
        if isinstance(value, dict | list):
            tags = value.items() if isinstance(value, dict) else [("", item) for item in value]
            return b"\0\1" + len(value).to_bytes(width) + b"".join(tag(*pair) for pair in tags)
        value = np.frombuffer(value.encode("utf-16-le"), "u2") if isinstance(value, str) else value
        value = np.asarray(value, {int: "u4", float: "f4"}.get(type(value)))
        code = {"uint16": 4, "uint32": 5, "float32": 6}[value.dtype.name]
        kind = [3, 20, code, value.size] if value.ndim else [1, code]
        return b"%%%%" + b"".join(number.to_bytes(width) for number in kind) + value.tobytes()

    def tag(name, value):
        body, kind = encoded(value), 20 if isinstance(value, dict | list) else 21
        size = len(body).to_bytes(8) * (version == 4)
        return bytes([kind]) + len(name).to_bytes(2) + name.encode() + size + body

    def image(data, kind, axes):
        steps = [{"Origin": 0.0, "Scale": float(step), "Units": unit} for step, unit in axes[::-1]]
        return {
            "ImageData": {
                "Calibrations": {"Dimension": steps},
                "Data": data,
                "DataType": kind,
                "Dimensions": list(data.shape[::-1]),
            },
            "ImageTags": {"Microscope Info": {"Voltage": volts}},
            "Name": "image",
        }

    thumbnail = image(np.ones((2, 2), "u4"), 23, [(1, "px")] * 2)
    images = [thumbnail, image(values, 10, axes or [(1, "px")] * values.ndim)]
    root = encoded({"ImageList": images, "Thumbnails": [{"ImageIndex": 0}]})
    return version.to_bytes(4) + len(root).to_bytes(width) + (1).to_bytes(4) + root + bytes(8)


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return buffered(book.save)


def picture(values, kind, **options):
    return buffered(lambda buffer: Image.fromarray(values).save(buffer, kind, **options))


def cell(arrays):
    values = np.empty((1, len(arrays)), object)
    values[0] = list(arrays)
    return values


def cell_73(stack):
    def build(file):
        parts = [file.create_dataset(f"#refs#/{i}", data=frame.T) for i, frame in enumerate(stack)]
        file.create_dataset("frames", data=[[part.ref] for part in parts], dtype=h5py.ref_dtype)
        for item, kind in ((file["frames"], "cell"), *((part, "uint16") for part in parts)):
            item.attrs["MATLAB_class"] = np.bytes_(kind)

    return b"MATLAB 7.3 MAT-file".ljust(512) + hdf5(build, userblock=512)[512:]


def octave(values):
    sides, numbers = (" ".join(map(str, row)) for row in (values.shape, values.ravel("F")))
    header = f"# Created by Octave\n# name: frames\n# type: uint16 matrix\n# ndims: {values.ndim}"
    return f"{header}\n {sides}\n {numbers}\n\n\n".encode()


BYTES = STACK.astype("u1")
SMOOTH = np.full((16, 24), 77, "u1")  # which JPEG keeps

SAMPLES = {
    "mat 4": (buffered(lambda b: savemat(b, {"frame": FRAME / 8}, format="4")), FRAME / 8),
    "mat cell": (buffered(lambda b: savemat(b, {"frames": cell(STACK)})), STACK),
    "mat 7.3 cell": (cell_73(STACK), STACK),
    "octave": (octave(STACK), STACK),
    "xlsx": (workbook(frame=(FRAME / 8).tolist()), FRAME / 8),
    "fits": (buffered(fits.PrimaryHDU(STACK).writeto), STACK),
    "mrc": (written(lambda path: mrcfile.write(path, STACK)), STACK),
    "mib": (mib(STACK), STACK),
    "dm3": (gatan(STACK, 3), STACK),
    "dm4": (gatan(STACK, 4), STACK),
    "bmp": (picture(BYTES[0], "BMP"), BYTES[0]),
    "jpeg": (picture(SMOOTH, "JPEG", quality=100), SMOOTH),
    "animated png": (bytes(imagecodecs.apng_encode(STACK, photometric="minisblack")), STACK),
    "npy": (npy(STACK), STACK),
    "big-endian npy": (npy(np.asfortranarray(STACK.astype(">u2"))), STACK),
    "npz": (
        buffered(lambda b: np.savez_compressed(b, frames=STACK, exposure=0.1, note="hi")),
        STACK,
    ),
    "mat": (
        buffered(lambda b: savemat(b, {"frames": STACK, "note": "hi"}, do_compression=True)),
        STACK,
    ),
    "mat struct": (buffered(lambda b: savemat(b, {"scan": {"frames": STACK, "gain": 2}})), STACK),
    "mat 7.3": (matlab_73(STACK), STACK),
    "hdf5": (hdf5(frames=STACK, exposure=0.1), STACK),
    "hdf5 lz4": (hdf5(lambda f: f.create_dataset("frames", data=STACK, **hdf5plugin.LZ4())), STACK),
    "tiff": (tiff(STACK), STACK),
    "lzw tiff": (tiff(STACK, compression="lzw", metadata=None), STACK),
    "png": (buffered(lambda b: Image.fromarray(FRAME).save(b, "PNG")), FRAME),
    "8-bit png": (
        buffered(lambda b: Image.fromarray(FRAME.astype("u1")).convert("RGB").save(b, "PNG")),
        FRAME.astype("u1"),
    ),
    "cbf": (
        written(lambda p: fabio.cbfimage.CbfImage(data=FRAME.astype("i4")).write(str(p))),
        FRAME.astype("i4"),
    ),
    "edf": (edf(STACK), STACK),
    "spe": (spe(STACK), STACK),
    "gzip": (gzip.compress(tiff(STACK), mtime=0), STACK),
    "bzip2": (bz2.compress(npy(STACK)), STACK),
    "zip": (
        zipped({f"scan/f{i}.tif": tiff(STACK[i]) for i in (10, 2, 1, 0, 3, 4, 5, 6, 7, 8, 9)}),
        STACK,
    ),
    "zip of npy": (zipped({f"f{i}.npy": npy(frame) for i, frame in enumerate(STACK)}), STACK),
    "csv": (buffered(lambda b: np.savetxt(b, FRAME / 8, delimiter=",", fmt="%.4f")), FRAME / 8),
    "json": (str((FRAME / 8).tolist()).encode(), FRAME / 8),
}
