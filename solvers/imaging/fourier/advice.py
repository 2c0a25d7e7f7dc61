"""Why a field of view failed, and what was found about its microscope, in words."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from solvers.imaging.fourier.stage import Stage, View
from solvers.imaging.reconstruction import Outcome
from solvers.imaging.verdict import lacks_dose

#: From one LED to the next, in radii of the pupil. Neighbours then share 35% of their spectra.
_WIDEST_STEP = 1.07
TOO_DIM = "The frames show too little"


def cause(outcome: Outcome, stage: Stage) -> str:
    score, stated = outcome.score, stage.stated
    if not outcome.converged:
        return (
            "The solve was cut short before it found an image. Raise max_iterations or time_limit."
        )
    if (step := np.median(KDTree(stated).query(stated, 2)[0][:, 1])) > _WIDEST_STEP:
        return (
            f"The LEDs are too far apart: {step:.2f} times the numerical aperture, where at most "
            "1 is needed. Move the array further away, and check its pitch and distance."
        )
    if lacks_dose(outcome):
        return (
            f"{TOO_DIM}: {1 - score.attainable:.0%} of what varies in the unseen ones is noise. "
            "Lengthen the exposure, or check that there is a sample in the field."
        )
    if score.attained > 0.7:
        return (
            "Two fits to halves of the frames disagree, although unseen frames are predicted. The "
            "overlap or the light is too low for this sample: use closer LEDs, or more light."
        )
    return (
        f"The fit predicts {max(score.explained, 0):.0%} of what varies in unseen frames, where "
        f"the noise allows {score.attainable:.0%}. Check the order of the LEDs, their pitch and "
        "distance, the numerical aperture and the pixel size on the sample; whether the values "
        "are intensities or amplitudes; and that the sample is thin."
    )


def notes(found: dict[str, Any], view: View) -> list[str]:
    said = []
    if "swap_axes" in found:
        steps = " and ".join(name for name in ("swap_axes", "flip_rows") if found[name])
        said.append(
            f"The frames show the LEDs in another orientation, which was used: a further {steps}. "
            "They cannot tell it from the one half a turn away, which gives the opposite phase."
        )
    if abs(found["led_rotation"]) > 1 or abs(found["led_scale"] - 1) > 0.03:
        said.append(
            f"The LEDs were turned by {found['led_rotation']:.1f} degrees, and their sines scaled "
            f"by {found['led_scale']:.3f}."
        )
    if abs(found["numerical_aperture"] / view.lens.numerical_aperture - 1) > 0.03:
        said.append(
            f"The frames show a numerical aperture of {found['numerical_aperture']:.3g}, which "
            "was used. A wrong pixel size or wavelength would look the same."
        )
    if longer := found["exposures"][1:]:
        times = " and ".join(f"{time:.3g}" for time in longer)
        said.append(f"Dark-field frames were found to be exposed {times} times as long.")
    return said
