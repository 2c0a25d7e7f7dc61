"""Every choice that depends on how an operator couples its unknowns. `solve` picks one set."""

import math
from dataclasses import dataclass, replace

from solvers.operators.base import Coupling


@dataclass(frozen=True)
class Tuning:
    """The defaults suit fields that look Gaussian."""

    #: The first guess to try: "spectral", or "flat" for a constant.
    first_guess: str = "spectral"
    #: Whether Robust-AM keeps the inlier probabilities of expectation propagation.
    keeps_start_weights: bool = True
    #: The iterations without progress that Robust-AM is given after such a start.
    patience_after_start: int = 6
    #: Whether a pixel's weight grows with its brightness over the frames.
    weighs_by_brightness: bool = False
    #: ADMM's 1 / rho in median residuals, and how fast it may shrink.
    admm_schedule: tuple[float, float] = (2.0, 0.7)
    #: Robust-AM hands over to the final fit only once its step is below this.
    settled_step: float = math.inf
    #: The final fit's tolerance, over the caller's.
    tolerance_share: float = 1.0
    #: The least share of the noise variance that one step of the final fit leaves.
    fastest_noise_shrink: float = 0.01
    #: Whether the noise may grow with the intensity, and covers frames that lag behind the rest.
    uneven_noise: bool = False
    #: The noise level below which a result may be exact.
    exact_noise: float = 1e-5
    #: A trusted result has this share of the light on inliers, and less than this noise level.
    support_and_noise: tuple[float, float] | None = None
    #: The most random starts that are spent on confirming a noisy fit.
    second_opinions: int = 0


# Parts of the signal lag behind the median residual, and would freeze under a threshold that
# followed it closely. In slow modes a short step hides a long way to go, and a residual can hide
# an error a thousand times its size.
_LOCAL = Tuning(
    keeps_start_weights=False,
    patience_after_start=30,
    weighs_by_brightness=True,
    admm_schedule=(4.0, 0.96),
    settled_step=1e-4,
    tolerance_share=0.03,
    fastest_noise_shrink=0.5,
    uneven_noise=True,
    exact_noise=1e-7,
    support_and_noise=(0.6, 0.22),
)

TUNINGS = {
    Coupling.FULL: Tuning(),
    Coupling.UNEVEN: Tuning(second_opinions=6),
    Coupling.SPARSE: replace(_LOCAL, second_opinions=6),
    Coupling.IMAGE: replace(_LOCAL, first_guess="flat"),
}
