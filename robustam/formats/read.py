"""From uploaded files to one array. Files are known by their content."""

import importlib
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from robustam.errors import InputError, TooLargeError, printable
from robustam.formats import containers, earlier_result, focus_series, led_stack, mapped
from robustam.formats.base import Decoded, Entry, Reading, Upload
from robustam.formats.series import join_files

_HDF5 = b"\x89HDF\r\n\x1a\n"
#: In either byte order: a type, two sides, whether it is complex, and the length of a name.
_MATLAB_4 = [
    re.compile(pattern + rb"[A-Za-z]\w{0,62}\0", re.S)
    for pattern in (
        rb"[\0-\x34]\0\0\0.{8}[\0\1]\0\0\0.\0\0\0",
        rb"\0\0[\3\4]..{8}\0\0\0[\0\1]\0\0\0.",
    )
]

#: Format, how its first bytes look, and the function that lists its arrays. The first match wins.
READERS: list[tuple[str, Callable[[bytes], bool], str]] = [
    ("npy", lambda head: head.startswith(b"\x93NUMPY"), "numpy_files.npy"),
    ("npz", lambda head: head.startswith(b"PK\x03\x04"), "numpy_files.npz"),
    (
        "mat",
        lambda head: head.startswith(b"MATLAB") and head[512:520] == _HDF5,
        "matlab.version_73",
    ),
    ("mat", lambda head: head[124:128] in (b"\0\1IM", b"\1\0MI"), "matlab.version_5"),
    (
        "hdf5",
        lambda head: any(head.startswith(_HDF5, at) for at in (0, 512, 1024, 2048, 4096)),
        "hdf5.entries",
    ),
    ("tiff", lambda head: head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff.entries"),
    ("png", lambda head: head.startswith(b"\x89PNG\r\n\x1a\n"), "images.png"),
    ("jpeg", lambda head: head.startswith(b"\xff\xd8\xff"), "images.jpeg"),
    ("bmp", lambda head: head[:2] == b"BM" and head[15:18] == b"\0\0\0", "images.bmp"),
    ("fits", lambda head: head.startswith(b"SIMPLE  ="), "fits.entries"),
    ("mib", lambda head: head.startswith(b"MQ1,"), "electron.mib"),
    ("mrc", lambda head: head[208:211] == b"MAP" and b"\0" in head[:16], "electron.mrc"),
    ("dm3", lambda head: head[:4] == b"\0\0\0\3" and head[8:11] == b"\0\0\0", "gatan.entries"),
    ("dm4", lambda head: head[:4] == b"\0\0\0\4" and head[12:15] == b"\0\0\0", "gatan.entries"),
    ("cbf", lambda head: head.startswith(b"###CBF"), "detectors.cbf"),
    (
        "edf",
        lambda head: head.lstrip()[:1] == b"{" and b"Dim_1" in head and b"=" in head,
        "detectors.edf",
    ),
    (
        "spe",
        lambda head: (
            head[2996:3000] == b"\x67\x45\x23\x01"
            or (head[4098:4100] == b"UU" and b"\0" * 8 in head)
        ),
        "detectors.spe",
    ),
    ("mat", lambda head: any(pattern.match(head) for pattern in _MATLAB_4), "matlab.version_4"),
    ("text", lambda head: True, "text.entries"),
]
_RAW = ("raw", "numpy_files.raw")
#: Files of named arrays in which one stack is the frames, and the others describe it.
_NAMED_STACKS = (focus_series, led_stack)
_MOST_LISTED = 30
_MOST_DIMENSIONS = 8


def read_array(uploads: Sequence[Upload], reading: Reading) -> Decoded:
    """The chosen or only array of one file, or a stack of the frames of several."""
    with reading.cleanup:
        if reading.options.datasets is None:
            files, notes = _unpacked(uploads, reading)
            decoded = _read_series(files, reading) if files[1:] else _read_one(files[0], reading)
            decoded.notes += notes
        else:
            decoded = _read_each(uploads, reading.options.datasets, reading)
    decoded.npy_path = decoded.npy_path or mapped.file_of(decoded.values)
    decoded.filename = uploads[0].name if len(uploads) == 1 else f"{len(uploads)} files"
    return decoded


def list_arrays(uploads: Sequence[Upload], reading: Reading) -> list[tuple[str, tuple[int, ...]]]:
    with reading.cleanup:
        first = _unpacked(uploads, reading)[0][0]
        with _as_input_error(first, reading):
            return [(entry.name, entry.shape) for entry in _entries(first, reading)[1]]


def _unpacked(uploads: Sequence[Upload], reading: Reading) -> tuple[list[Upload], list[str]]:
    reading.uploaded_bytes = sum(upload.path.stat().st_size for upload in uploads)
    with _as_input_error(uploads[0], reading):
        files, notes = containers.unpack(uploads, reading)
        reading.siblings = files
        if len(files) > 1 and any(_format_of(file, reading)[0] == "hdf5" for file in files):
            from robustam.formats.hdf5 import with_frames

            candidates = [file for file in files if _format_of(file, reading)[0] == "hdf5"]
            files = with_frames(candidates, reading) or files
        return containers.as_series(files, reading, notes), notes


def _format_of(file: Upload, reading: Reading) -> tuple[str, str]:
    if reading.options.dtype or reading.options.shape:
        return _RAW
    if not (head := file.head()):
        raise reading.error(f"{file.name} is empty.", "Send it once it is completely written.")
    name, function = next((name, function) for name, matches, function in READERS if matches(head))
    if name == "npz":
        with zipfile.ZipFile(file.path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx", "spreadsheet.entries"
    if name == "text" and file.name.lower().endswith(".raw"):
        from robustam.formats.electron import empad_scan

        if empad_scan(file, reading):
            return "empad", "electron.empad"
    return name, function


def _entries(file: Upload, reading: Reading) -> tuple[str, list[Entry]]:
    name, function = _format_of(file, reading)
    module, _, attribute = function.partition(".")
    lister = getattr(importlib.import_module(f"robustam.formats.{module}"), attribute)
    return name, lister(file, reading)


def _read_one(file: Upload, reading: Reading) -> Decoded:
    with _as_input_error(file, reading):
        name, entries = _entries(file, reading)
        stacks = {kind: stack for kind in _NAMED_STACKS if (stack := kind.frames_of(entries))}
        for stack in stacks.values():
            stack.is_main = True
        entry = _choose(entries, file, reading)
        decoded = entry.load()
        for kind, stack in stacks.items():
            if entry is stack and not decoded.layout:
                kind.describe(decoded, entries)
        decoded.format, decoded.filename = name, file.name
        decoded.dataset = decoded.dataset or printable(entry.name) or None
        dtype = decoded.values.dtype
        if dtype.kind not in "biufc":
            cause = f"{file.name} holds values of the type {dtype}, not numbers."
            raise reading.error(cause, "Save a plain numeric array.")
        if decoded.values.ndim > _MOST_DIMENSIONS:
            cause = (
                f"{file.name} has {decoded.values.ndim} dimensions, more than {_MOST_DIMENSIONS}."
            )
            raise reading.error(cause, "Reshape it.")
        if dtype.itemsize > (16 if dtype.kind == "c" else 8):
            dtype = np.dtype(complex if dtype.kind == "c" else float)
        if dtype != decoded.values.dtype or not dtype.isnative:
            values, dtype, decoded.npy_path = decoded.values, dtype.newbyteorder("="), None
            decoded.values = (
                mapped.converted(values, dtype, reading.scratch)
                if isinstance(values, np.ndarray)
                else values.astype(dtype)
            )
        return decoded


def _read_series(files: list[Upload], reading: Reading) -> Decoded:
    def member(file: Upload) -> Decoded:
        with ExitStack() as cleanup:  # or thousands of files would be open at once
            return _read_one(file, replace(reading, cleanup=cleanup))

    with _as_input_error(files[-1], reading):
        series = join_files(map(member, files), reading)
    series.notes.append(
        f"{len(files)} files were stacked in natural order, {files[0].name} to {files[-1].name}."
    )
    return series


def _read_each(uploads: Sequence[Upload], datasets: list[str | None], reading: Reading) -> Decoded:
    if len(datasets) != len(uploads) or reading.options.dataset:
        cause = f'There are {len(uploads)} files, and {len(datasets)} "datasets".'
        raise reading.error(cause, 'Name one for each file, and give no "dataset" beside them.')

    def member(upload: Upload, dataset: str | None) -> Decoded:
        options = reading.options.model_copy(update={"dataset": dataset, "datasets": None})
        return read_array([upload], replace(reading, options=options, cleanup=ExitStack()))

    reading.uploaded_bytes = sum(upload.path.stat().st_size for upload in uploads)
    with _as_input_error(uploads[-1], reading):
        members = map(member, uploads, datasets)
        return join_files(members, reading) if uploads[1:] else next(members)


def _choose(entries: list[Entry], file: Upload, reading: Reading) -> Entry:
    wanted = reading.options.dataset
    if not entries:
        raise reading.error(
            f"{file.name} holds no numeric array.", "Check that it is the right file."
        )
    if wanted is None and (result := earlier_result.as_one_entry(entries)):
        return result
    if wanted is not None:
        path = wanted.strip("/")
        found = [entry for entry in entries if entry.name == path]
        found = found or [entry for entry in entries if entry.name.endswith(f"/{path}")]
        found = found or [
            entry
            for entry in entries
            if entry.has_parts
            and (not entry.name or len(entries) == 1 or path.startswith(f"{entry.name}/"))
        ]
        cause = f'{file.name} has {"several arrays" if found else "no array"} named "{wanted}".'
    else:
        plausible = [
            entry
            for entry in entries
            if np.prod(entry.shape, dtype=float) != 1 and 0 not in entry.shape
        ]
        named = [entry for entry in entries if entry.name == reading.role]
        plausible = [entry for entry in plausible if not entry.is_last_resort] or plausible
        found = named or [entry for entry in entries if entry.is_main] or plausible or entries
        cause = f"{file.name} holds several arrays."
    if len(found) == 1:
        return found[0]
    by_size = sorted(entries, key=lambda entry: -np.prod(entry.shape, dtype=float))
    listed = ", ".join(
        f"{e.name or 'one without a name'} {e.shape}" for e in by_size[:_MOST_LISTED]
    )
    more = " and more" if len(entries) > _MOST_LISTED else ""
    error = reading.error(
        f"{cause} It has: {listed}{more}.",
        'Name one with "dataset" beside "part", or as PATH:NAME on the command line and in Python.',
    )
    error.choices = tuple(entry.name for entry in by_size[:_MOST_LISTED] if entry.name)
    raise error


@contextmanager
def _as_input_error(file: Upload, reading: Reading) -> Iterator[None]:
    """Libraries fail on damaged files with exceptions of every kind."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except MemoryError:
        cause = f"{file.name} needs more memory to decode than is allowed."
        raise TooLargeError(reading.field, cause, "Send a smaller file.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (28, 122):  # our disk, not their file
            raise
        detail = str(error).replace(str(file.path), file.name).replace(str(reading.scratch), "")
        raise reading.error(
            f"{file.name} is damaged, cut short or of a kind that is not supported: "
            f"{detail[:300]}.",
            "Check that it was completely written and sent, or save it as .npy.",
        ) from None
