"""The step of expectation propagation that knows the signal to be non-negative."""

import numpy as np
from scipy.special import expit, log_ndtr

from solvers.operators.base import Operator
from solvers.runtime.arrays import Array, Batched, gaussian, inner

_EXCHANGES = 3
_FIRST_ZERO_SHARE = 0.1


class Positivity(Batched):
    """Each unknown is zero, or else half-normal. The share of zeros is learned.

    Least squares and this prior exchange Gaussian messages. Without the operator's spectrum its
    columns count as orthogonal and equally long, and one exchange is exact.
    """

    def __init__(self, operator: Operator, batch: int) -> None:
        self.operator, self.spectrum = operator, operator.spectrum()
        self.zero_share = np.full((batch, 1), _FIRST_ZERO_SHARE)
        probes = gaussian(np.random.default_rng(0x5EED), (4, operator.columns), False)
        #: The eigenvalue of A^H A that gives least squares its noise.
        self.gain = float(probes.size / inner(probes, operator.solve_gram(probes)).sum())

    def combine(self, targets: Array, variance: Array) -> tuple[Array, Array]:
        """The posterior mean given real numbers of this variance, and the unknowns it spends."""
        operator, variance = self.operator, variance[:, None]
        if self.spectrum is None:
            seen, noise = operator.least_squares(targets), variance / self.gain
            mean, spread = self._denoise(seen, noise)
            return mean, operator.columns * (spread / noise)[:, 0]
        gains, vectors = self.spectrum
        heard, sharpness = operator.adjoint(targets) @ vectors.real / variance, gains / variance
        # The first message holds a constant signal, as far as the targets do.
        flat = vectors.real.sum(axis=0)
        level = (heard @ flat / (sharpness @ flat**2))[:, None]
        belief, firmness = level * flat, 1 / (level**2 + 1e-30)
        for exchange in range(_EXCHANGES + 1):
            fitted = (heard + firmness * belief) / (sharpness + firmness)
            learned = (sharpness / (sharpness + firmness)).mean(axis=1, keepdims=True)
            if exchange == _EXCHANGES:
                break
            seen = (fitted - (1 - learned) * belief) / learned
            noise = np.maximum(1 - learned, 1e-12) / (learned * firmness)
            mean, spread = self._denoise(seen @ vectors.real.T, noise)
            kept = (spread / noise).clip(1e-3, 0.999)
            belief = (mean @ vectors.real - kept * seen) / (1 - kept)
            firmness = (1 / kept - 1) / noise
        return fitted @ vectors.real.T, operator.columns * learned[:, 0]

    def _denoise(self, seen: Array, noise: Array) -> tuple[Array, Array]:
        """Each unknown's posterior mean, and their mean posterior variance."""
        power = np.mean(seen**2, axis=1, keepdims=True)
        width = np.maximum(power - noise, 0.2 * power) / (1 - self.zero_share)
        shrink = width / (width + noise)
        deviation = np.sqrt(shrink * noise)
        margin = shrink * seen / deviation
        log_mass = log_ndtr(margin)
        hazard = np.exp(-0.5 * margin**2 - log_mass) / np.sqrt(2 * np.pi)
        first = deviation * np.maximum(margin + hazard, 0)
        second = first**2 + deviation**2 * (1 - hazard * (margin + hazard)).clip(0, 1)
        odds = 2 * (1 / self.zero_share - 1) * np.sqrt(noise / (width + noise))
        present = expit(np.log(odds) + 0.5 * margin**2 + log_mass)
        self.zero_share = (1 - present.mean(axis=1, keepdims=True)).clip(0.01, 0.95)
        mean = present * first
        return mean, np.mean(present * second - mean**2, axis=1, keepdims=True)
