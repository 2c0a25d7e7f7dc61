"""Noticing intensities that were sent as amplitudes, or the reverse."""

import numpy as np

from solvers.mixing.search import Search
from solvers.mixing.verdict import Judgement
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.runtime.report import UNRELIABLE

_SUSPICIOUS_NOISE = 0.06
_SUSPICIOUS_EXPONENT = 1.15
_CLEARLY_BETTER = 0.7
_ITERATIONS = 150


def mistaken_power(judgement: Judgement, search: Search, amplitudes: Array) -> float | None:
    """0.5 or 2, if the first problem fits clearly better with its amplitudes raised to that."""
    operator, data, monitor = search.operator, search.data, search.monitor
    if not judgement.noise_level[0] > _SUSPICIOUS_NOISE or monitor.seconds_left <= 0:
        return None
    exponent = _exponent(np.abs(operator.forward(judgement.estimate[:1])[0]), amplitudes[0])
    if not abs(np.log(exponent)) > np.log(_SUSPICIOUS_EXPONENT):
        return None
    power = 0.5 if exponent > 1 else 2.0
    changed = np.maximum(amplitudes[:1], 0) ** power
    aside = monitor.aside(_ITERATIONS)
    other = Search(operator, changed, Options(), data.tuning, aside, data.prior).run(None)
    better = other.noise_level[0] < _CLEARLY_BETTER * judgement.noise_level[0]
    better &= other.evidence[0] > judgement.evidence[0]
    return power if better and other.verdict[0] != UNRELIABLE else None


def _exponent(sizes: Array, amplitudes: Array) -> float:
    """The slope of log(amplitude) against log(size), between the middle and the top."""
    usable = np.flatnonzero(np.isfinite(amplitudes) & (amplitudes > 0))[:: len(sizes) // 50_000 | 1]
    if len(usable) < 20:
        return 1.0
    fifths = np.array_split(usable[np.argsort(sizes[usable])], 5)
    low, high = (
        np.log([np.median(sizes[part]), np.median(amplitudes[part])]) for part in fifths[2::2]
    )
    return float((high - low)[1] / (high - low)[0])
