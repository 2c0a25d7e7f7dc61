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
import numpy as np
import tifffile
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


SAMPLES = {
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
