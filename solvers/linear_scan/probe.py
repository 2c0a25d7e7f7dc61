"""Fitting a ptychographic probe along with the object."""

import numpy as np

from solvers.fitting.layout import Layout
from solvers.fitting.measurements import Measurements
from solvers.fitting.stage import Patience, Stage
from solvers.fitting.tuning import Tuning
from solvers.fitting.weights import screened_weights
from solvers.inner.admm_lad import AdmmLad
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.arrays import TINY, Array, is_single
from solvers.runtime.monitor import Monitor
from solvers.runtime.threads import spread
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
        self.converged |= self.patience.has_run_out(self.residual)
        return self.converged

    def normalised(self) -> tuple[PtychographyOperator, Array]:
        """The operator and the object. They can trade a factor: the mean transmission becomes 1."""
        estimate, coverage = self.estimate * self.data.scale[:, None], self.operator.coverage
        size = float(np.sqrt(np.abs(estimate[0]) ** 2 @ coverage / coverage.sum())) or 1.0
        return self.operator.with_probe(self.operator.probe * size), estimate / size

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
    tuning: Tuning,
    monitor: Monitor,
    *,
    most: int,
    refines: bool = True,
) -> ProbeFit:
    data = Measurements(operator, amplitudes, tuning)
    if start is None:
        estimate = directions.flat(data, np.random.default_rng(0), monitor)
    else:
        estimate = start / data.scale[:, None]
    return ProbeFit(data, estimate, tolerance, refines).run(monitor, most)
