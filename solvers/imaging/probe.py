"""The illumination: incoherent modes, strongest first."""

import numpy as np
from scipy import fft

from solvers.imaging.optics import refocused
from solvers.runtime.arrays import Array

_DAMPING = 0.1
_MOST_URGENCY = 3


class Probe:
    _earlier: Array

    def __init__(self, modes: Array, refines: bool, aperture: Array | None = None) -> None:
        self.refines, self.aperture = refines, aperture
        self.modes = modes
        self.forget()

    @property
    def modes(self) -> Array:
        return self._modes

    @modes.setter
    def modes(self, modes: Array) -> None:
        self._modes = np.ascontiguousarray(modes, np.complex64)
        self.spectra = fft.fft2(self._modes, norm="ortho")

    @property
    def light(self) -> Array:
        return np.square(np.abs(self.modes)).sum(axis=0)

    @property
    def shares(self) -> Array:
        powers = np.square(np.abs(self.modes)).sum(axis=(1, 2), dtype=float)
        return powers / powers.sum()

    def descend(self, pull: Array, sample_power: Array, rate: float) -> None:
        """Least squares from one batch, whose pull on the modes' spectra is given."""
        step = np.float32(rate) / (sample_power + np.float32(_DAMPING) * sample_power.max() + 1e-30)
        if self.aperture is not None:
            step *= self.aperture
        self.modes = self.modes + self._urgencies * step * fft.ifft2(
            pull, norm="ortho", overwrite_x=True
        )

    def coast(self, momentum: float) -> None:
        reached = self.modes
        self.modes, self._earlier = reached + momentum * (reached - self._earlier), reached

    def forget(self) -> None:
        self._earlier = self.modes
        # The misfit's curvature along a mode goes with its share of the light.
        urgencies = np.minimum(self.shares.max() / self.shares, _MOST_URGENCY)
        self._urgencies = urgencies.astype(np.float32)[:, None, None]

    def sorted_modes(self) -> Array:
        return np.tensordot(self._sorting(), self.modes, 1)

    def orthogonalise(self) -> None:
        mixture = self._sorting()
        self.modes, self._earlier = (
            np.tensordot(mixture, v, 1) for v in (self.modes, self._earlier)
        )

    def rays(self) -> tuple[Array, Array, Array]:
        """Of the strongest mode, in pixels: its mean frequency, the covariance of place with
        frequency, and that of frequency."""
        main = self.sorted_modes()[0]
        main, spectrum = main / np.linalg.norm(main), fft.fft2(main / np.linalg.norm(main))
        frequencies = np.array(np.meshgrid(*map(fft.fftfreq, main.shape), indexing="ij"))
        sloped = fft.ifft2(spectrum * frequencies).reshape(2, -1)
        mean = (sloped @ main.conj().ravel()).real
        sloped -= np.outer(mean, main)
        placed = (main * np.indices(main.shape)).reshape(2, -1)
        return mean, (placed.conj() @ sloped.T).real, (sloped.conj() @ sloped.T).real

    def defocus(self, pixel_size: list[float], wavelength: float) -> float:
        """From the plane in which the strongest mode is narrowest to the sample, along the beam."""
        _, joint, spread = self.rays()
        power = (np.diag(spread) / np.square(pixel_size)).sum()
        return float(np.nan_to_num(np.trace(joint) / (wavelength * power + 1e-300)))

    def widen(self, matrix: Array) -> Array:
        """Defocus the beam until each ray has moved by `matrix` times its offset from the middle.

        Returns the change, for `refocused`.
        """
        mean, joint, spread = self.rays()
        change = np.nan_to_num(matrix @ joint @ np.linalg.pinv(np.nan_to_num(spread)))
        self.modes, self._earlier = (
            refocused(v, change, mean) for v in (self.modes, self._earlier)
        )
        return change

    def _sorting(self) -> Array:
        """Modes are known only up to a unitary mixture. This one sorts them by their power."""
        flat = np.nan_to_num(self.modes).reshape(len(self.modes), -1).astype(complex)
        vectors = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
        return (vectors * np.sign(largest).conj()).conj().T

    def resize(self, count: int, share: float = 0.03) -> None:
        """Drop the weakest modes, or add ones like those of a beam that wanders or wobbles."""
        self.orthogonalise()
        main, known = self.modes[0].astype(complex), len(self.modes)
        modes, power = list(self.modes[:count].astype(complex)), self.light.sum()
        light = np.abs(main) ** 2
        y, x = (axis - np.average(axis, weights=light) for axis in np.indices(main.shape))
        orders = [(i, total - i) for total in range(1, count + 1) for i in range(total + 1)]
        for down, right in orders[known - 1 : count - 1]:
            mode = main * y**down * x**right
            for other in modes:
                mode = mode - other * np.vdot(other, mode) / (np.vdot(other, other) + 1e-300)
            modes.append(mode * np.sqrt(share * power) / (np.linalg.norm(mode) + 1e-300))
        stack = np.array(modes)
        self.modes = stack * np.sqrt(power) / np.linalg.norm(stack)
        self.forget()
