"""The sample's spectrum, as the engine's sample."""

import numpy as np

from solvers.imaging import sweep
from solvers.imaging.constraints import Knowledge
from solvers.imaging.fourier.lens import image_of, spectrum_of
from solvers.imaging.sample import Constraint, Sample
from solvers.runtime.arrays import Array

_DAMPING = 2.0


class Spectrum(Sample):
    """Centred and conjugated, so that the engine's forward transform gives the frames."""

    def __init__(self, image: Array, constraint: Constraint | None = None) -> None:
        super().__init__(image, constraint)
        #: The typical weight of the frames that see each frequency.
        self.weights = np.ones(image.shape, np.float32)
        self._picture = Sample(image)

    def descend(self, corners: Array, pulls: sweep.Pulls, peak: float, rate: float) -> None:
        np.multiply(self.weights, np.float32(_DAMPING), out=self._total)
        super().descend(corners, pulls, 0, rate)

    def shape_picture(self, calming: float, knowledge: Knowledge) -> None:
        """Flatten the noise of the picture itself, and hold it to what is known."""
        picture, shape = self._picture, self.image.shape
        picture.image = image_of(self.image.conj(), shape)
        picture.calm(np.full(shape, calming, np.float32), np.ones(shape, bool))
        knowledge.impose(picture.image)
        self.image = spectrum_of(picture.image).conj()
