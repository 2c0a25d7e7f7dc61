"""One field of view, from its frames to its picture."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from solvers.imaging import saving, zernike
from solvers.imaging.course import Course
from solvers.imaging.fourier import advice
from solvers.imaging.fourier.lens import regridded, resized
from solvers.imaging.fourier.stage import Stage, View
from solvers.imaging.instrument import Picture, Task
from solvers.imaging.reconstruction import Plan, reconstruct
from solvers.imaging.verdict import picture
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Snapshot

_FAINTEST_BOWL = 0.5  # radians
_BROADEST = 16  # wavelengths over the aperture


def reconstruct_field(view: View, task: Task) -> Picture:
    stage = Stage(view, task.read, task.options.seed, aligns=not task.monitor.exhausted)
    _begin(stage, task)
    weights = np.outer(*(_without_edges(side, view.upsampling) for side in view.shape))

    def snapshot(course: Course) -> Snapshot:
        image = _estimate(stage, course)
        state = saving.state_of(course)
        state["glows"], state["groups"] = course.fit.glows, stage.course.groups
        return Snapshot(image.reshape(1, -1), None, state, shape=image.shape)

    def fresh(own: Array) -> Array:
        """Halves that share their frames must not share a start that has seen them."""
        return stage.start(own if len(own) < 0.75 * len(stage.course.fitted) else own[:0])

    spot = view.lens.wavelength / view.lens.numerical_aperture / min(view.lens.pixel_size)
    plan = Plan(
        snapshot,
        fresh,
        lambda spectrum, light: (stage.image(spectrum), weights),
        broadest=math.ceil(min(_BROADEST * spot, 2 * max(view.shape)) * view.upsampling),
    )
    outcome = reconstruct(stage.course, task, plan)
    course, fit = outcome.course, outcome.course.fit
    pupil, terms, tilts = _pupil(stage, course)
    found = picture(outcome, _estimate(stage, course, tilts), lambda: advice.cause(outcome, stage))
    sines = (fit.positions.places - stage.middle) / stage.radius * view.lens.numerical_aperture
    kept = (slice(view.shape[0]), slice(view.shape[1]))
    dark = fit.glows[~stage.exposures.is_bright & ~course.lost]
    found.outliers = found.outliers[:, *kept]
    found.left_out -= len(sines) * (math.prod(stage.shape) - math.prod(view.shape))
    found.arrays |= {
        "background": found.arrays["background"][kept]
        + fit.frames.unit * float(np.median(dark) if len(dark) else 0),
        "detector_defects": found.arrays["detector_defects"][kept],
        "fitted_frames": found.arrays["fitted_frames"][:, *kept],
        "illumination": sines,
        "pupil": pupil,
    }
    found.pixel_size = [size / view.upsampling for size in view.lens.pixel_size]
    if found.resolution:  # nothing finer was measured, whatever the fits agree on
        aperture = np.linalg.norm(sines, axis=1).max() + view.lens.numerical_aperture
        finest = view.lens.wavelength / (2 * aperture) / max(found.pixel_size)
        found.resolution = max(found.resolution, float(finest))
    found.figures = {
        "zernike": terms.round(4).tolist(),
        "found": _findings(stage, course, sines, terms),
    }
    found.notes += advice.notes(found.figures["found"], view)
    return found


def _begin(stage: Stage, task: Task) -> None:
    course, view = stage.course, stage.view
    if task.resume and "glows" in task.resume.state and saving.restore(course, task.resume.state):
        course.fit.glows[:], course.groups[:] = (task.resume.state[n] for n in ("glows", "groups"))
        course.pupil.accept()
        return
    if task.start is not None:
        room = [
            (0, view.upsampling * (n - m)) for n, m in zip(stage.shape, view.shape, strict=True)
        ]
        course.spectrum.image[...] = stage.spectrum(np.pad(task.start, room, "edge"))
        course.halt()
    if not task.monitor.exhausted:
        course.find_exposures()


def _without_edges(side: int, upsampling: int) -> Array:
    inside = np.minimum(np.arange(side * upsampling), np.arange(side * upsampling)[::-1])
    return np.clip((inside / upsampling - 1) / min(6, side / 6), 0, 1)


def _pupil(stage: Stage, course: Course) -> tuple[Array, Array, Array]:
    """On the frames' own grid, with its terms, and the tilts that were taken out of it."""
    view = stage.view
    rows, columns = view.lens.coordinates(stage.shape, stage.window)
    pupil = np.nan_to_num(course.fit.probe.modes[0].conj().astype(complex))
    pupil /= np.abs(pupil[stage.course.pupil.inner]).mean() + 1e-300
    size = stage.alignment.size
    terms = zernike.fit(pupil, rows / size, columns / size)
    # A tilt only moves the image, which is put in register with the frames unless it is tied.
    is_free = view.pupil is None and view.knowledge.support is None
    tilts = 2 * terms[[2, 1]] / size * is_free
    pupil *= np.exp(-1j * (terms[0] + tilts[0] * rows + tilts[1] * columns))
    terms[: 3 if is_free else 1] = 0
    return regridded(resized(pupil, stage.shape), view.shape), terms, tilts


def _estimate(stage: Stage, course: Course, tilts: Array | None = None) -> Array:
    """Its squared magnitude is in the units of a bright-field frame."""
    view, fit, spectrum = stage.view, course.fit, course.fit.sample.image
    if tilts is not None:
        rows, columns = view.lens.coordinates(stage.shape, stage.canvas)
        spectrum = spectrum * np.exp(-1j * tilts[0] * rows) * np.exp(-1j * tilts[1] * columns)
    opening = float(np.abs(fit.probe.modes[0, stage.course.pupil.inner]).mean())
    image = stage.image(spectrum).astype(complex) * (opening * fit.frames.unit**0.5)
    if not view.knowledge:
        image = _without_bowl(image, view)
    image *= phase(np.array(image.sum())).conj()
    view.knowledge.impose(image)
    return view.knowledge.typed(image)


def _without_bowl(image: Array, view: View) -> Array:
    """The LEDs' spherical wave ends up in the sample, as far as the frames show it."""
    lens = view.lens
    sides = zip(image.shape, lens.pixel_size, strict=True)
    axes = [(np.arange(n) - n / 2) * size / view.upsampling for n, size in sides]
    squares = np.pi / lens.wavelength * np.add.outer(axes[0] ** 2, axes[1] ** 2)
    if view.curvature * np.max(squares) < 2 * _FAINTEST_BOWL:
        return image
    seen = due = 0.0
    for axis in (0, 1):
        lines, bowl = np.moveaxis(image, axis, 0), np.moveaxis(squares, axis, 0)[:, 0]
        lag = len(lines) // 4
        slopes = np.angle(np.vecdot(lines[:-lag], lines[lag:]))
        rises = bowl[lag:] - bowl[:-lag]
        seen, due = seen + slopes @ rises, due + rises @ rises
    return image * np.exp(-1j * np.clip(seen / due, 0, view.curvature) * squares)


def _findings(stage: Stage, course: Course, sines: Array, terms: Array) -> dict[str, Any]:
    view, alignment, kept = stage.view, stage.alignment, ~course.lost
    lens = replace(view.lens, numerical_aperture=view.lens.numerical_aperture * alignment.size)
    rows, columns = lens.coordinates(stage.shape, stage.window)
    delays = np.exp(1j * lens.depth * lens.delay(rows**2 + columns**2))
    per_metre = zernike.fit(delays, rows, columns, zernike.PLACEMENT)[-1] / lens.depth
    stated, fitted = (v[kept] @ [1j, 1] for v in (view.sines @ alignment.orientation.T, sines))
    offsets = stated - stated.mean()
    factor = np.vdot(offsets, fitted) / np.vdot(offsets, offsets) if offsets.any() else 1 + 0j
    shift = fitted.mean() - factor * stated.mean()
    groups, fluxes = stage.course.groups[kept], course.fit.fluxes[kept]
    found = {
        "defocus": float(terms[3] / per_metre),
        "numerical_aperture": round(lens.numerical_aperture, 5),
        "led_rotation": round(float(np.angle(factor, deg=True)), 2),
        "led_scale": round(float(abs(factor)), 4),
        "led_offset": np.round([shift.imag, shift.real], 5).tolist(),
        "exposures": [round(float(np.median(fluxes[groups == g])), 2) for g in np.unique(groups)],
        "upsampling": view.upsampling,
    }
    if (alignment.orientation != np.eye(2)).any():
        found["swap_axes"] = not alignment.orientation[0, 0]
        found["flip_rows"] = bool(alignment.orientation[0].sum() < 0)
    return found
