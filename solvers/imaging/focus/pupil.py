"""A pupil from its point spread function: a focus series of a wave that passed an aperture."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from solvers.imaging.constraints import Knowledge
from solvers.imaging.focus import advice
from solvers.imaging.focus.aperture import Aperture
from solvers.imaging.focus.bead import Bead
from solvers.imaging.focus.planes import DISTANCE, DRIFT, Calibration, planes_of
from solvers.imaging.focus.pupil_fit import PupilFit
from solvers.imaging.focus.stack import Stack
from solvers.imaging.focus.window import Window
from solvers.imaging.frames import Frames, kept_fits
from solvers.imaging.instrument import Instrument, Picture, Task
from solvers.imaging.reconstruction import Outcome
from solvers.imaging.verdict import picture
from solvers.runtime.arrays import Array

_TILE = 4


@dataclass
class Pupil(Instrument):
    """Frame j is |ifft2(x * exp(i defocus[j] wavenumbers))|^2, with both centred."""

    aperture: Aperture
    defocus: Array
    refines: Calibration = field(default_factory=lambda: Calibration(True, True))
    knowledge: Knowledge = field(default_factory=Knowledge)

    def __post_init__(self) -> None:
        self.signal_shape = self.aperture.shape
        self.measurement_shape = (len(self.defocus), *self.signal_shape)

    def memory_bytes(self) -> float:
        return (90 * self.frames + 900) * math.prod(self.signal_shape) + 2e8

    def reconstruct(self, task: Task) -> Picture:
        images = task.read(np.arange(self.frames))
        fit = self._set_up(images, task.options.seed)
        found = self._picture(fit, fit.run(task, self.refines))
        found.left_out = int(np.count_nonzero(~np.isfinite(images)))
        return found

    def _set_up(self, images: Array, seed: int) -> PupilFit:
        stack = Stack(Frames.of(images), np.zeros(self.frames, bool), _TILE, seed)
        bead, window = Bead.of(stack, self.aperture, self.defocus), Window.all_of(self.aperture)
        if self.knowledge.support is None:  # which may be finer than a window's pupil
            window = Window.around(bead, self.aperture)
        if bead.lost.any() or window.own is not window.whole:
            stack = Stack(Frames.of(images[:, *window.box]), bead.lost, _TILE, seed)
            bead = Bead.of(stack, window.own, self.defocus)
        return PupilFit(stack, bead, window, self.defocus, self.knowledge)

    def _picture(self, fit: PupilFit, outcome: Outcome) -> Picture:
        course, window, aperture = outcome.course, fit.window, fit.window.own
        values = fit.pupil(course.fit.sample.image)
        pupil, terms, origin = aperture.centred(values)
        places = planes_of(course).places + origin + np.r_[window.corner, 0]
        doubt = advice.doubt_of_pupil(outcome, aperture, places, terms)
        found = picture(outcome, fit.estimate(course, values), lambda: doubt or "", doubt)
        found.resolution, found.outliers = None, window.pasted(found.outliers)
        scales, place = found.arrays["frame_scales"], fit.common_place(course) + origin
        found.figures |= {
            "zernike": terms.tolist(),
            "strehl": aperture.strehl(pupil, terms),
            "found": {
                "centre": (place[DRIFT] % self.signal_shape).round(3).tolist(),
                "focus": -float(place[DISTANCE]),
                "defocus": places[:, DISTANCE].tolist(),
                "background": float(np.median(found.arrays["background"])),
                "window": [[int(part.start), int(part.stop)] for part in window.box],
            },
        }
        shown = fft.fftshift(aperture.resampled(pupil, window.whole))
        fits = found.arrays["fitted_frames"]
        found.arrays = {
            "pupil": shown / (np.abs(shown).max() + 1e-300),
            "frame_scales": scales / np.median(scales[course.fitted]),
            "positions": places[:, DRIFT],
            **{n: window.pasted(found.arrays[n]) for n in ("background", "detector_defects")},
        }
        if len(fits) == self.frames:  # whole frames are larger than windows, so fewer may be kept
            kept = kept_fits(self.frames, math.prod(self.signal_shape))
            found.arrays["fitted_frames"] = window.pasted(fits[kept])
        found.notes += advice.on_pupil(aperture, pupil, self.defocus, places, course.fitted)
        return found
