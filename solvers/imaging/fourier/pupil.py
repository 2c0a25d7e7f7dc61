"""The objective's pupil, as the engine's probe."""

import numpy as np
from scipy import fft, ndimage

from solvers.imaging import zernike
from solvers.imaging.probe import Probe
from solvers.runtime.arrays import Array

_DAMPING, _MEMORY = 2.0, 0.9
_TERMS, _INNER = 28, 0.92


class Pupil(Probe):
    """It has no sharp features. Moved by part of a pixel they would ring, and spread the
    unscattered light over the dark-field frames."""

    def __init__(
        self, pupil: Array, refines: bool, rows: Array, columns: Array, rim: Array
    ) -> None:
        """The coordinates are over its radius. It may grow as far as `rim` marks."""
        frequencies = [np.abs(fft.fftfreq(side)) for side in pupil.shape]
        fading = (np.sin(np.pi / 2 * np.minimum((0.5 - f) / 0.15, 1)) ** 2 for f in frequencies)
        super().__init__(fft.ifft2(fft.fft2(pupil) * np.outer(*fading))[None], refines, rim)
        self._blur = np.outer(*(np.cos(np.pi * f, dtype=np.float32) ** 4 for f in frequencies))
        radii = np.hypot(rows, columns)
        self.inner = radii < _INNER
        self._blend = np.clip((_INNER - radii[self.inner]) / 0.1, 0, 1)
        rows, columns = (values[self.inner] for values in np.broadcast_arrays(rows, columns))
        self._terms = np.linalg.qr(zernike.basis(rows, columns, _TERMS).T)[0].astype(np.complex64)
        self._usual: Array | None = None
        self.accept()

    def accept(self) -> None:
        """Take its present detail for true."""
        self._smooth = self.modes[0, self.inner]

    def descend(self, pull: Array, sample_power: Array, rate: float) -> None:
        """Damped by the power that batches usually bring, as the peak is the unscattered light."""
        power = ndimage.gaussian_filter(sample_power, 1.2, truncate=3.5)
        usual = power if self._usual is None else self._usual
        self._usual = _MEMORY * usual + (1 - _MEMORY) * power
        power += _DAMPING * (self._usual + np.median(self._usual[::4, ::4])) + 1e-30
        step = fft.ifft2(pull * self._blur, norm="ortho") * (np.float32(rate) / power)
        self.modes = self.modes + fft.ifft2(fft.fft2(step * self.aperture) * self._blur)

    def smoothen(self) -> None:
        """Away from its rim, keep only the changes that a lens can have. A finer pattern with
        the LEDs' period could trade places with the sample."""
        modes = self.modes.copy()
        present = modes[0, self.inner]
        change = np.nan_to_num(np.log(present / self._smooth), nan=0, posinf=0, neginf=0)
        self._smooth = self._smooth * np.exp(self._terms @ (change @ self._terms))
        modes[0, self.inner] = present + self._blend * (self._smooth - present)
        self.modes = modes
