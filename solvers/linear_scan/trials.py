"""Brief fits to a few central frames of a scan, to choose between guesses about it."""

import itertools

import numpy as np
from scipy import fft, ndimage

from solvers.fitting.tuning import Tuning
from solvers.linear_scan.probe import fit_probe
from solvers.operators.propagation import FarField, Propagation
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.arrays import TINY, Array
from solvers.runtime.monitor import Monitor

_FRAMES, _ITERATIONS = 20, 30
_CLEARLY_BETTER = 0.8
_DEFOCUSED_WIDTH = 0.18  # root mean square radius, as a share of the window
_ORIENTATION_OPTIONS = ("swap_axes", "flip_rows", "flip_columns")


class _CentralFrames:
    def __init__(
        self, operator: PtychographyOperator, amplitudes: Array, tuning: Tuning, monitor: Monitor
    ) -> None:
        offsets = operator.positions - operator.positions.mean(axis=0)
        distinct = np.unique(operator.positions, axis=0, return_index=True)[1]
        central = distinct[np.argsort(np.linalg.norm(offsets[distinct], axis=1))[:_FRAMES]]
        self.positions = operator.positions[central]
        self.amplitudes = amplitudes.reshape(operator.frames, -1)[central].reshape(1, -1)
        self.propagation, self.tuning, self.monitor = operator.propagation, tuning, monitor

    def residual(self, probe: Array, positions: Array, refines: bool) -> float:
        trial = PtychographyOperator(probe, positions - positions.min(axis=0), self.propagation)
        monitor = self.monitor.aside(_ITERATIONS)
        fit = fit_probe(
            trial, self.amplitudes, None, 0, self.tuning, monitor, most=_ITERATIONS, refines=refines
        )
        return float(fit.residual[0] * fit.data.scale[0])


def with_first_probe(
    operator: PtychographyOperator, amplitudes: Array, tuning: Tuning, monitor: Monitor
) -> PtychographyOperator:
    """The median frame propagated back to the sample; in the far field, at the best defocus."""
    propagation = operator.propagation
    field = _median_frame(amplitudes.reshape(operator.measurement_shape))
    if not isinstance(propagation, FarField):
        return operator.with_probe(_at_sample(field, propagation))
    indices = [
        np.arange(size) - size // 2 if propagation.centered else fft.fftfreq(size) * size
        for size in field.shape
    ]
    rows, columns = np.ix_(*(index / len(index) for index in indices))
    height, width = propagation.shape
    field *= np.exp(-2j * np.pi * (rows * (height // 2) + columns * (width // 2)))  # to mid-window
    squares = rows**2 + columns**2
    bandwidth = np.sqrt(np.average(squares, weights=np.abs(field) ** 2)) + 1e-3
    defocus = np.pi * squares * _DEFOCUSED_WIDTH * min(height, width) / bandwidth
    probes = [_at_sample(field * np.exp(1j * side * defocus), propagation) for side in (0, 1, -1)]
    frames = _CentralFrames(operator, amplitudes, tuning, monitor)
    return operator.with_probe(
        min(probes, key=lambda p: frames.residual(p, frames.positions, True))
    )


def better_orientation(
    operator: PtychographyOperator,
    amplitudes: Array,
    refine_probe: bool,
    tuning: Tuning,
    monitor: Monitor,
) -> str | None:
    """Try all eight ways of swapping and negating the scan axes, and name a clear winner."""
    frames = _CentralFrames(operator, amplitudes, tuning, monitor)
    residuals = {}
    for swap, *flips in itertools.product((False, True), repeat=3):
        positions = frames.positions[:, :: -1 if swap else 1] * np.where(flips, -1, 1)
        residuals[swap, *flips] = frames.residual(operator.probe, positions, refine_probe)
    best = min(residuals, key=residuals.__getitem__)
    given, typical = residuals[False, False, False], np.median(list(residuals.values()))
    if not residuals[best] < _CLEARLY_BETTER * min(given, typical) or monitor.seconds_left <= 0:
        return None
    steps = " and then ".join(itertools.compress(_ORIENTATION_OPTIONS, best))
    return (
        f"The scan fits clearly better, with {residuals[best] / (given + TINY):.0%} of the "
        f"residual, in another orientation: apply {steps} to the positions as used here."
    )


def _median_frame(frames: Array) -> Array:
    ordered = np.sort(frames[:: max(len(frames) // 64, 1)], axis=0).astype(float)
    counts = np.count_nonzero(ordered == ordered, axis=0)
    median = np.maximum(np.take_along_axis(ordered, counts[None] // 2, axis=0)[0], 0)
    known = np.isfinite(median)
    if not median[known].any():
        return np.ones(median.shape, complex)
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    median = median[tuple(nearest)]
    around = ndimage.median_filter(median, 3, mode="wrap")
    hot = median > 10 * around + 0.01 * around.max()
    return np.where(hot & around.any(), around, median).astype(complex)


def _at_sample(field: Array, propagation: Propagation) -> Array:
    return propagation.backward(field[None], np.zeros(1, int))[0]
