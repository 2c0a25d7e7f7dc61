"""Speckles that are kept out of a fit, to test it."""

import numpy as np
from scipy import fft

from solvers.imaging.pattern.constraints import Values
from solvers.imaging.pattern.grids import frequencies, mirrored
from solvers.imaging.pattern.readings import Readings
from solvers.runtime.arrays import Array

_SHARE = 0.05
_CENTRAL_SPECKLES = 2.5
_OFFSET = 0.375


class Unseen:
    """Whole speckles, since any compact object interpolates a single pixel, right or wrong. They
    come in opposite pairs, since any real object predicts one from the other."""

    def __init__(self, readings: Readings, seed: int) -> None:
        speckle = _speckle_size(readings)
        side = int(np.clip(round(0.8 * speckle), 2, 12))
        cells = [np.rint(frequencies(n) / side).astype(np.intp) for n in readings.shape]
        draws = np.random.default_rng([seed, 0x4E1D]).random([np.ptp(cell) + 1 for cell in cells])
        chosen = draws[np.ix_(*cells)] < _SHARE / 2
        radii = np.sqrt(sum(np.ix_(*(frequencies(n) ** 2 for n in readings.shape))))
        self.pixels = (chosen | mirrored(chosen)) & readings.usable
        self.pixels &= radii > _CENTRAL_SPECKLES * speckle
        self.rest = readings.without(self.pixels)
        level = np.maximum(self.rest.envelope(max(speckle, side)), 0)
        #: Of each frequency. Else the central speckles, which any blob fits, would decide all.
        self.weights = (level / (level + 1) ** 1.5).astype(np.float32)
        self._roots = _roots(readings.photons)
        self._spread = self._misfit(_roots(level), self.pixels)
        self._seen_spread = self._misfit(_roots(level), self.rest.usable)

    def explained(self, image: Array) -> tuple[float, float]:
        """The share of the speckles' contrast that is predicted: where unseen, and where seen."""
        roots = _roots(np.abs(fft.fftn(image, norm="ortho")) ** 2)
        return (
            1 - self._misfit(roots, self.pixels) / self._spread,
            1 - self._misfit(roots, self.rest.usable) / self._seen_spread,
        )

    def cost(self, image: Array, values: Values) -> float:
        """The misfit times the unknowns. Where the model is imperfect, a looser support always fits
        better, even where unseen."""
        share = np.count_nonzero(image) / image.size or 1.0
        explained = sum(self.explained(image)) / 2
        return (1 - explained) / max(explained, 0.01) * share * (1 + (values == Values.COMPLEX))

    def _misfit(self, roots: Array, among: Array) -> float:
        """Without the worst few, which may be outliers."""
        squares = self.weights[among] * (roots[among] - self._roots[among]) ** 2
        if not len(squares):
            return 1.0
        return float(np.minimum(squares, np.quantile(squares, 0.99)).sum(dtype=float)) + 1e-30


def _roots(photons: Array) -> Array:
    return np.sqrt(np.maximum(photons + np.float32(_OFFSET), 0))


def _speckle_size(readings: Readings) -> float:
    """In pixels: the inverse of the object's width, which is half the autocorrelation's."""
    sizes = readings.autocorrelation
    share = np.mean(sizes > 0.04 * sizes.max())
    return float(np.clip(1.6 / share ** (1 / sizes.ndim), 2, min(sizes.shape) / 10))
