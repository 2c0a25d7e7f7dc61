"""Fitting a ptychographic probe along with the object."""

import numpy as np

from solvers.inner.admm_lad import AdmmLad
from solvers.measurements import Layout, Measurements
from solvers.mixing.weights import screened_weights
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.arrays import TINY, Array, is_single
from solvers.runtime.monitor import Monitor
from solvers.runtime.threads import spread
from solvers.stage import Patience, Stage
from solvers.starts import directions

_OBJECT_ONLY_ITERATIONS = 3
_DAMPING = 0.05
_MEMORY = 0.85  # of the dual: with all of it, a poor probe makes the iteration diverge


class ProbeFit(Stage):
    """Robust-AM by ADMM, whose least-squares step updates the object and then the probe."""

    name = "probe"

    def __init__(
        self, data: Measurements, estimate: Array, tolerance: float, refines: bool = True
    ) -> None:
        super().__init__(data, estimate, single=True)
        weights = screened_weights(data, trusts_zeros=True)
        self.admm = AdmmLad(data, weights, self.predicted, None)
        self.residual = self.admm.typical_residual(self.predicted)
        self.tolerance, self.refines = tolerance, refines
        self.patience = Patience(1, 30, 0.005)

    @property
    def operator(self) -> PtychographyOperator:
        assert isinstance(self.data.operator, PtychographyOperator)
        return self.data.operator

    def advance(self, monitor: Monitor) -> Array:
        operator, single = self.operator, is_single(self.predicted)
        self.admm.dual *= _MEMORY
        correction = self.admm.correction(self.predicted, self.predicted, self.residual)
        parts = operator.frame_pieces()
        waves = spread(lambda frames: operator.back_propagate(correction, frames), parts)
        collected = spread(
            lambda index: operator.collect(waves[index].copy(), parts[index]), range(len(parts))
        )
        # Dimly lit pixels are held back: the probe would otherwise be fitted to their noise.
        light = operator.coverage + _DAMPING * operator.coverage.max()
        change = operator.gain * np.sum(collected, axis=0).reshape(1, -1) / light
        change = change if operator.complex_signal else change.real
        self.move_to(self.estimate + change)
        if self.refines and self.iteration > _OBJECT_ONLY_ITERATIONS:
            probe = operator.probe + self._probe_change(waves, parts, change)
            self.data.layout = Layout(operator.with_probe(probe))
        if single and self.step[0] < 1e-5:
            single, self.admm.dual = False, self.admm.dual.astype(complex)
            self.admm.amplitudes = np.maximum(self.data.amplitudes, 0)
        self.predicted = self.operator.forward(self.estimate, single)
        self.residual = self.admm.typical_residual(self.predicted)
        self.converged = self.distance_left < self.tolerance
        return self.converged | self.patience.has_run_out(self.residual)

    def _probe_change(self, waves: list[Array], parts: list[slice], change: Array) -> Array:
        """Least squares for the part of the exit waves' correction that the object left over."""
        operator, dtype = self.operator, waves[0].dtype
        shape = (1, *operator.signal_shape)
        objects = (self.estimate * operator.gain).reshape(shape).astype(dtype)
        changes = (change * operator.gain).reshape(shape).astype(dtype)

        def sums(index: int) -> Array:
            left = waves[index] - operator.exit_waves(changes, parts[index])
            windows = operator.windows(objects, parts[index])
            conjugates = windows.conj()
            return np.array([(conjugates * left)[0].sum(0), (conjugates * windows)[0].sum(0)])

        numerator, power = np.sum(spread(sums, range(len(parts))), axis=0, dtype=complex)
        return operator.gain * numerator / (power.real + 1e-6 * power.real.max() + TINY)


def fit_probe(
    operator: PtychographyOperator,
    amplitudes: Array,
    start: Array | None,
    tolerance: float,
    monitor: Monitor,
    *,
    most: int,
    refines: bool = True,
) -> tuple[PtychographyOperator, Array, float]:
    """The operator with its fitted probe, the object, and their median residual."""
    data = Measurements(operator, amplitudes)
    if start is None:
        estimate = directions.flat(data, np.random.default_rng(0), monitor)
    else:
        estimate = start / data.scale[:, None]
    fit = ProbeFit(data, estimate, tolerance, refines).run(monitor, most)
    # Object and probe can trade a factor. Give the object a mean transmission of 1.
    estimate, coverage = fit.estimate * data.scale[:, None], fit.operator.coverage
    size = float(np.sqrt(np.abs(estimate[0]) ** 2 @ coverage / coverage.sum())) or 1.0
    fitted = fit.operator.with_probe(fit.operator.probe * size)
    return fitted, estimate / size, float(fit.residual[0] * data.scale[0])
