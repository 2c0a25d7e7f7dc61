"""Images as viewers want them: real, in single precision, and with their scale."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from robustam.errors import InputError
from robustam.formats import pictures
from robustam.schema.units import LENGTH, length_unit
from solvers.runtime.arrays import Array

#: In metres, of the last axes. Any before them count problems or modes.
PixelSize = Sequence[float] | None

_SINGLE = np.finfo(np.float32)
_INSIDE_SUPPORT = 0x10000


def real_views(values: Array) -> dict[str, Array]:
    """In single precision, unless the values lie beyond its range."""
    is_complex = values.dtype.kind == "c"
    views = {"magnitude": np.abs(values), "phase": np.angle(values)} if is_complex else {}
    peak = float(
        np.abs(values[np.isfinite(values)].astype(np.result_type(values, 1.0))).max(initial=0)
    )
    fits = not peak or float(_SINGLE.tiny / _SINGLE.eps) < peak < float(_SINGLE.max)
    return {
        name: view.astype(np.float32 if fits else float)
        for name, view in (views or {"real": values}).items()
    }


def _steps(dimensions: int, pixel_size: PixelSize) -> list[float | None]:
    return [*[None] * dimensions, *(pixel_size or ())][-dimensions:]


def write_imagej(path: Path, name: str, values: Array, pixel_size: PixelSize = None) -> None:
    """A hyperstack whose channels are the magnitude and the phase."""
    import tifffile

    views = real_views(np.atleast_2d(values))
    stack = np.stack(list(views.values()), axis=-3)
    if stack.dtype != np.float32:
        raise InputError("format", "The values lie beyond single precision.", "Ask for hdf5.")
    stack = stack.reshape(-1, *(1, *stack.shape)[-4:])
    ranges = [end for view in views.values() for end in pictures.viewed(view, "real")[1:]]
    labels = [name if view == "real" else view for view in views]
    metadata: dict[str, Any] = {"axes": "TZCYX", "mode": "grayscale", "Ranges": ranges}
    metadata |= {"min": ranges[0], "max": ranges[1]}
    metadata["Labels"] = labels * (stack.shape[0] * stack.shape[1])
    depth, height, width = _steps(3, pixel_size)
    resolution = None
    if width:
        metadata["unit"] = unit = length_unit(width)
        size = LENGTH.units[unit]
        resolution = (size / width, size / (height or width))
        metadata |= {"spacing": depth / size} if depth else {}
    tifffile.imwrite(path, stack, imagej=True, resolution=resolution, metadata=metadata)


def nexus_group(parent: Any, name: str, kind: str, **attributes: Any) -> Any:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group


def add_nxdata(entry: Any, name: str, values: Array, pixel_size: PixelSize) -> list[str]:
    """One group for each real view, since viewers give all of a group's signals one scale."""
    steps, names = _steps(values.ndim, pixel_size), []
    axes = ["problem", "w", "z", "y", "x"][-values.ndim :]
    for view, shown in real_views(values).items():
        names.append(f"{name}_{view}")
        group = nexus_group(entry, names[-1], "NXdata", signal=view, axes=axes)
        group[view] = shown
        if view == "phase":
            group[view].attrs["units"] = "rad"
        for index, (axis, step) in enumerate(zip(axes, steps, strict=True)):
            group.attrs[f"{axis}_indices"] = index
            group[axis] = np.arange(values.shape[index]) * (step or 1)
            group[axis].attrs.update({"units": "m"} if step else {})
    return names


def add_cxi_image(
    file: Any, data: Any, pixel_size: PixelSize = None, support: Array | None = None
) -> Any:
    """The next image_N of a CXI file, and its data_N, as links to the dataset `data`."""
    import h5py

    if "cxi_version" not in file:
        file["cxi_version"] = 160
    entry = file.require_group("entry_1")
    number = 1 + sum(name.startswith("image_") for name in entry)
    image = entry.create_group(f"image_{number}")
    image["data"] = entry[f"data_{number}/data"] = h5py.SoftLink(data.name)
    image.update(title=data.name.lstrip("/"), data_space="real", data_type="amplitude")
    image.update(is_fft_shifted=0, dimensionality=min(len(pixel_size or data.shape), 3))
    if pixel_size:
        sides = zip(data.shape[::-1], pixel_size[::-1], strict=False)
        image["image_size"] = [*(side * step for side, step in sides), 0.0, 0.0][:3]
    if support is not None and support.shape == data.shape:
        image["mask"] = np.where(support, _INSIDE_SUPPORT, 0).astype(np.uint32)
    return image
