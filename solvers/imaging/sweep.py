"""The work on one frame, fused: window, modes, transform, robust weights and gradients."""

from typing import NamedTuple

import numpy as np

from solvers.runtime.arrays import Array
from solvers.runtime.compiled import kernel, strict_kernel

#: Columns of the sums that `sweep` gives for each frame.
MISFIT, DEVIATION, COUNT, FLUX_SLOPE, FLUX_CURVATURE, GLOW_SLOPE, GLOW_CURVATURE = range(7)
SLOPE, CURVATURE, SUMS = 7, 9, 12
#: A residual of this many local scales has half the weight.
REACH = 4.0

_ZERO, _HALF, _ONE, _TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
_CAP, _LARGEST = np.float32(2 / REACH), np.float32(1e12)
_NUDGE = 0.125  # pixels, for the derivative by a position


class Scene(NamedTuple):
    """What all frames share. Images of the detector are flat."""

    sample: Array
    spectra: Array  # of the modes, (modes, h, w)
    tilt: Array  # multiplies each wave, and so moves the pattern on the detector
    transfers: Array  # (planes, H, W); with no planes, the far field
    background: Array
    usable: Array
    strictness: Array  # 1 / (REACH * the pixel's scale)
    offset: np.float32
    slack: np.float32  # the part of the offset that the gradient leaves out
    ceiling: np.float32


class Batch(NamedTuple):
    """One row for each frame."""

    intensities: Array
    places: Array
    planes: Array
    fluxes: Array
    leeways: Array  # the frame's residuals over those of a typical one
    glows: Array  # an even background of the frame's own
    trusts: Array  # the weight of the whole frame


class Pulls(NamedTuple):
    """What a batch asks of the sample and the probe. An empty array is not computed."""

    sample: Array  # (frames, h, w)
    light: Array
    spectra: Array  # (modes, h, w), summed over the frames
    sample_power: Array  # (h, w), likewise


@kernel
def _ramp(length: int, shift: float) -> Array:
    ramp = np.empty(length, np.complex64)
    for index in range(length):
        frequency = ((index + length // 2) % length - length // 2) / length
        ramp[index] = np.exp(-2j * np.pi * frequency * shift)
    return ramp


@kernel
def _fill_ramp(ramp: Array, down: float, right: float) -> None:
    rows, columns = _ramp(ramp.shape[0], down), _ramp(ramp.shape[1], right)
    for row in range(ramp.shape[0]):
        line, factor = ramp[row], rows[row]
        for column in range(len(line)):
            line[column] = factor * columns[column]


@kernel
def _multiply(first: Array, second: Array, product: Array) -> None:
    for row in range(min(len(first), len(product))):
        a, b, c = first[row], second[row], product[row]
        for column in range(min(len(a), len(c))):
            c[column] = a[column] * b[column]


@kernel
def _add_adjoint(first: Array, second: Array, total: Array) -> None:
    for row in range(len(total)):
        a, b, c = first[row], second[row], total[row]
        for column in range(len(c)):
            c[column] += a[column].conjugate() * b[column]


@kernel
def _add_power(values: Array, factor: np.float32, total: Array) -> None:
    flat, sums = values.reshape(-1), total.reshape(-1)
    for index in range(len(sums)):
        value = flat[index]
        sums[index] += factor * (value.real * value.real + value.imag * value.imag)


@strict_kernel
def _transform(values: Array, is_forward: bool) -> None:
    if is_forward:
        np.fft.fft2(values, norm="ortho", out=values)
    else:
        np.fft.ifft2(values, norm="ortho", out=values)


@strict_kernel
def _filter(wave: Array, transfer: Array, spare: Array, is_forward: bool) -> None:
    _transform(wave, True)
    if is_forward:
        _multiply(transfer, wave, spare)
    else:
        spare[:] = 0
        _add_adjoint(transfer, wave, spare)
    np.fft.ifft2(spare, norm="ortho", out=wave)


@strict_kernel
def _shine(
    scene: Scene, window: Array, plane: int, down: float, right: float, work: tuple[Array, ...]
) -> None:
    """The modes, moved by a fraction of a pixel, and their fields and intensity at the detector."""
    ramp, probes, fields, transfer, spare, intensity = work
    _fill_ramp(ramp, down, right)
    if len(scene.transfers):  # the detector moves with the probe
        _fill_ramp(spare, -down, -right)
        _multiply(scene.transfers[plane], spare, transfer)
    intensity[:] = 0
    for mode in range(len(probes)):
        _multiply(scene.spectra[mode], ramp, probes[mode])
        _transform(probes[mode], False)
        if fields[mode].size > window.size:
            fields[mode][:] = 0
        _multiply(probes[mode], window, fields[mode])
        if len(scene.transfers):
            _filter(fields[mode], transfer, spare, True)
        else:
            _transform(fields[mode], True)
        _add_power(fields[mode], _ONE, intensity)


@strict_kernel
def _admit(measured: Array, scene: Scene, roots: Array, weights: Array) -> None:
    usable, offset = scene.usable, scene.offset
    for index in range(len(measured)):
        is_finite = abs(measured[index]) < np.inf
        value = min(measured[index], _LARGEST) if is_finite else _ZERO
        roots[index] = np.sqrt(max(value + offset, _ZERO))
        weights[index] = usable[index] if is_finite else _ZERO


@kernel
def _weigh(
    scene: Scene, intensity: Array, batch: Batch, frame: int, pixels: tuple[Array, ...], sums: Array
) -> None:
    """Each pixel's factor on its field: the Poisson gradient, fading out for outliers."""
    roots, weights, factors, _ = pixels
    background, strictness, offset = scene.background, scene.strictness, scene.offset
    flux, leeway = batch.fluxes[frame], batch.leeways[frame]
    base, trust = offset + batch.glows[frame], batch.trusts[frame]
    top, easing = np.sqrt(scene.ceiling + offset), _ONE / leeway
    misfit = deviation = count = slope = curvature = glow_slope = glow_curvature = _ZERO
    for index in range(len(roots)):
        light, root = flux * intensity[index], roots[index]
        model = np.sqrt(light + background[index] + base)
        residual = root - model
        present = weights[index] if min(root, model) < top else _ZERO
        size = abs(residual) * strictness[index]
        square = size * easing * size * easing
        weight = trust * present / (_ONE + min(square * square, _LARGEST))
        weight /= model * model - scene.slack
        factor = weight * residual * min(_HALF * (root + model), _TWO * model)
        weights[index], factors[index] = weight, flux * factor
        misfit += present * abs(residual)
        deviation += present * min(size, _CAP * leeway)
        count += present
        slope += factor * light
        curvature += _HALF * weight * light * light
        glow_slope += factor
        glow_curvature += _HALF * weight
    sums[MISFIT], sums[DEVIATION], sums[COUNT] = misfit, deviation, count
    sums[FLUX_SLOPE], sums[FLUX_CURVATURE] = slope, curvature
    sums[GLOW_SLOPE], sums[GLOW_CURVATURE] = glow_slope, glow_curvature


@kernel
def _locate(intensity: Array, flux: np.float32, pixels: tuple[Array, ...], sums: Array) -> None:
    """The Gauss-Newton terms of a position, from the intensities at two nudged ones."""
    _, weights, factors, nudged = pixels
    lower, further = nudged[0], nudged[1]
    down = right = down_down = down_right = right_right = _ZERO
    for index in range(len(weights)):
        a, b = lower[index] - intensity[index], further[index] - intensity[index]
        down, right = down + factors[index] * a, right + factors[index] * b
        down_down += weights[index] * a * a
        down_right += weights[index] * a * b
        right_right += weights[index] * b * b
    unit = 0.5 * (flux / _NUDGE) ** 2
    sums[SLOPE], sums[SLOPE + 1] = down / _NUDGE, right / _NUDGE
    sums[CURVATURE], sums[CURVATURE + 1] = unit * down_down, unit * down_right
    sums[CURVATURE + 2] = unit * right_right


@kernel
def _scale(field: Array, factors: Array) -> None:
    flat = field.reshape(-1)
    for index in range(len(flat)):
        flat[index] = np.complex64(
            complex(flat[index].real * factors[index], flat[index].imag * factors[index])
        )


@strict_kernel
def sweep(
    scene: Scene, batch: Batch, sums: Array, predicted: Array, pulls: Pulls, locates: bool
) -> None:
    """Compare a batch of frames with the model. `predicted` is filled unless it is empty."""
    modes, height, width = scene.spectra.shape
    shape, size = scene.transfers.shape[1:], len(scene.usable)
    window, ramp = np.empty((height, width), np.complex64), np.empty((height, width), np.complex64)
    piece = np.empty((height, width), np.complex64)
    probes = np.empty((modes, height, width), np.complex64)
    fields = np.empty((modes, *shape), np.complex64)
    transfer, spare = np.empty(shape, np.complex64), np.empty(shape, np.complex64)
    reals = np.empty((6, size), np.float32)
    intensity, pixels = reals[0], (reals[1], reals[2], reals[3], reals[4:])
    for frame in range(len(sums)):
        row, column = round(batch.places[frame, 0]), round(batch.places[frame, 1])
        down, right = batch.places[frame, 0] - row, batch.places[frame, 1] - column
        plane, flux = batch.planes[frame], batch.fluxes[frame]
        glow, say = batch.glows[frame], flux * batch.trusts[frame]
        for line in range(height):
            source, tilt, target = scene.sample[row + line][column:], scene.tilt[line], window[line]
            for index in range(width):
                target[index] = source[index] * tilt[index]
        for turn in range(0 if locates else 2, 3):
            work = (ramp, probes, fields, transfer, spare, reals[(turn + 4) % 6])
            nudged = down + _NUDGE * (turn == 0), right + _NUDGE * (turn == 1)
            _shine(scene, window, plane, nudged[0], nudged[1], work)
        _admit(batch.intensities[frame], scene, pixels[0], pixels[1])
        _weigh(scene, intensity, batch, frame, pixels, sums[frame])
        if locates:
            _locate(intensity, flux, pixels, sums[frame])
        if len(predicted):
            for index in range(size):
                predicted[frame, index] = flux * intensity[index] + scene.background[index] + glow
        if not len(pulls.sample):
            continue
        pulls.sample[frame][:], pulls.light[frame][:] = 0, 0
        for mode in range(modes):
            field = fields[mode]
            _scale(field, pixels[2])
            if len(scene.transfers):
                _filter(field, transfer, spare, False)
            else:
                _transform(field, False)
            _multiply(probes[mode], scene.tilt, piece)
            _add_adjoint(piece, field, pulls.sample[frame])
            _add_power(piece, say, pulls.light[frame])
            if len(pulls.spectra):
                piece[:] = 0
                _add_adjoint(window, field, piece)
                _transform(piece, True)
                _add_adjoint(ramp, piece, pulls.spectra[mode])
        if len(pulls.spectra):
            _add_power(window, say, pulls.sample_power)


@kernel
def descend(
    sample: Array,
    total: Array,
    torque: Array,
    corners: Array,
    pulls: Pulls,
    floor: np.float32,
    rate: np.float32,
    lane: int,
    lanes: int,
) -> None:
    """Least squares for the sample from one batch. `total` is zero before and after.

    The pull on each pixel's phase is added to `torque`. The sample's rows are dealt in turn to
    `lanes` calls, which can run at once.
    """
    count, height, width = pulls.sample.shape
    for turn in range(3):
        for frame in range(count):
            row, column = corners[frame]
            for line in range((lane - row) % lanes, height, lanes):
                light = total[row + line][column:]
                target, pull = sample[row + line][column:], pulls.sample[frame, line]
                if turn == 0:
                    own, twist = pulls.light[frame, line], torque[row + line][column:]
                    for index in range(width):
                        light[index] += own[index]
                        twist[index] += (target[index].conjugate() * pull[index]).imag
                elif turn == 1:
                    for index in range(width):
                        step = rate / (light[index] + floor)
                        target[index] += np.complex64(
                            complex(pull[index].real * step, pull[index].imag * step)
                        )
                else:
                    for index in range(width):
                        light[index] = 0
