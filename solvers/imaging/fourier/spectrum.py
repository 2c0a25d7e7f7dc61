"""The sample's spectrum, as the engine's sample."""

import numpy as np
from scipy import fft

from solvers.imaging import broad, sweep
from solvers.imaging.constraints import Knowledge
from solvers.imaging.fourier.lens import image_of, resized, spectrum_of
from solvers.imaging.sample import Constraint, Sample
from solvers.runtime.arrays import Array

_DAMPING, _CAUTION = 2.0, 2.0
_LONGEST_LEAP, _LEAP_RATE, _LEAST_TRANSFER = 0.2, 0.4, 2e-3
_STEPS = 5  # that reach a low frequency in a pass


class Spectrum(Sample):
    """Centred and conjugated, so that the engine's forward transform gives the frames."""

    def __init__(self, image: Array, constraint: Constraint | None = None) -> None:
        super().__init__(image, constraint)
        #: The typical weight of the frames that see each frequency.
        self.weights = np.ones(image.shape, np.float32)
        self._picture, self._progress = Sample(image), np.zeros_like(self.image)
        self._transfer: Array | None = None

    def descend(self, corners: Array, pulls: sweep.Pulls, floor: float, rate: float) -> None:
        np.multiply(self.weights, np.float32(_DAMPING), out=self._total)
        super().descend(corners, pulls, 0, rate)

    def begin_pass(self) -> None:
        self._progress = self.image.copy()

    def coast(self, momentum: float) -> None:
        self._progress = self.image - self._progress
        super().coast(momentum)

    def learn_transfer(self, pupil: Array, corners: Array, says: Array) -> None:
        """The share of a faint ripple in the phase that shows in the frames, at each frequency.

        It moves the spectrum to and fro, and shows as far as the pupil changes over that distance.
        """
        powers, middle = np.square(np.abs(self.image)), np.array(self.image.shape) // 2
        direct = np.zeros_like(powers)
        direct[*map(slice, middle - 1, middle + 2)] = powers[*map(slice, middle - 1, middle + 2)]
        changes, total = np.zeros(pupil.shape), 1e-30
        # The pupil's slope only moves the image, which the even, direct light does not show.
        for own, lens in ((powers - direct, pupil), (direct, np.abs(pupil))):
            seen = np.zeros(pupil.shape, np.float32)
            for corner, say in zip(corners, says, strict=True):
                seen += say * own[*map(slice, corner, corner + pupil.shape)]
            light = np.square(np.abs(lens))
            total += (power := float(np.vdot(light, seen)))
            changes += power + _correlated(light, seen) - 2 * _correlated(lens, lens * seen)
        changes += np.roll(changes[::-1, ::-1], 1, (0, 1))
        shares = fft.fftshift(np.maximum(changes, 0) / (4 * total))
        rows, columns = np.ix_(*(np.abs(fft.fftshift(fft.fftfreq(n))) for n in pupil.shape))
        shares[np.hypot(rows, columns) > 0.25] = 1
        whole = fft.ifftshift(1 - resized(1 - shares, self.image.shape))
        self._transfer = whole[:, : whole.shape[1] // 2 + 1].astype(np.float32)

    def shape_picture(self, calming: float, rate: float, knowledge: Knowledge) -> None:
        """Leap in the picture's broad phase, flatten its noise, and hold it to what is known."""
        picture, shape = self._picture, self.image.shape
        picture.image = image_of(self.image.conj(), shape)
        if self._transfer is not None:
            # Not the sum of the gradients: frames that disagree leave some where the steps rest.
            torque = (picture.image.conj() * image_of(self._progress.conj(), shape)).imag
            power = np.vdot(self.image, self.image).real + 1e-30
            torque *= np.float32(min(1, _LEAP_RATE / rate) / (_STEPS * power))
            # While the rest of the picture is on the move, its changes pass for broad ones.
            unrest = _CAUTION * np.vdot(self._progress, self._progress).real / (power * rate**2)
            turn = broad.leap(torque, self._transfer, _STEPS, _LEAST_TRANSFER + unrest)
            turn *= min(1, _LONGEST_LEAP / (turn.std() + 1e-30))
            picture.image *= np.cos(turn) + 1j * np.sin(turn)
        picture.calm(np.full(shape, calming * rate, np.float32), np.ones(shape, bool))
        knowledge.impose(picture.image)
        self.image = spectrum_of(picture.image).conj()


def _correlated(first: Array, second: Array) -> Array:
    return fft.ifft2(fft.fft2(first) * fft.fft2(second).conj()).real
