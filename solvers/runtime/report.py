"""What a solve says about each problem."""

from dataclasses import dataclass

import numpy as np

EXACT, NOISY, UNRELIABLE = 0, 1, 2
VERDICTS = ("exact", "noisy", "unreliable")
RESIDUAL_EDGES = np.arange(-12, 3.1, 0.25)  # powers of ten


@dataclass
class Report:
    verdict: str
    #: False if the limit on iterations or time ended the solve.
    converged: bool
    outlier_fraction: float
    noise_level: float
    expected_error: float
    bad_frames: list[int]
    advice: str | None
