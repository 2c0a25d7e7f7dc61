"""Taking a picture from noiseless data to the last digit, which single precision cannot."""

from dataclasses import replace

import numpy as np

from solvers.fitting.tuning import TUNINGS
from solvers.imaging.frames import kept_fits
from solvers.imaging.instrument import Instrument, Picture, Task
from solvers.linear_scan.fit import fit_scan
from solvers.mixing.advice import reports
from solvers.mixing.fit import fit_linear
from solvers.mixing.verdict import Judgement
from solvers.operators.base import Operator
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.arrays import Array, phase
from solvers.runtime.monitor import Monitor
from solvers.runtime.report import EXACT

_NEARLY_NOISELESS, _PROMISING, _CLEARLY_BETTER = 0.05, 0.75, 0.5
_AS_IF_NOISELESS, _TRIAL_ITERATIONS = 0.005, 50
_MOST_ENTRIES, _MOST_ENTRIES_TO_SEARCH = 1 << 25, 1 << 19


def polished(picture: Picture, instrument: Instrument, task: Task) -> Picture:
    """The picture itself, unless a linear fit in double precision leaves far less residual."""
    linear, monitor = picture.linear, task.monitor
    if not linear or not instrument.operator or linear.operator.rows > _MOST_ENTRIES:
        return picture
    is_trusted, level = picture.report.advice is None, picture.report.noise_level
    is_small = linear.operator.rows <= _MOST_ENTRIES_TO_SEARCH
    if monitor.exhausted or not (level < _NEARLY_NOISELESS or is_small):
        return picture
    intensities = task.read(np.arange(instrument.measurement_shape[0])).astype(float)
    amplitudes = np.sqrt(np.maximum(intensities, 0)).reshape(1, -1)

    def fitted(
        operator: Operator, start: Array | None, probe: str, monitor: Monitor
    ) -> tuple[Judgement, Operator]:
        arguments = (amplitudes, start, task.options, TUNINGS[operator.coupling], monitor)
        if isinstance(operator, PtychographyOperator):
            return fit_scan(operator, *arguments, probe=probe, checks_axes=False)[:2]
        return fit_linear(operator, *arguments), operator

    probe = "known" if instrument.illumination == "known" else "refine"
    start = linear.estimate.reshape(1, -1)
    trial, operator = fitted(linear.operator, start, probe, monitor.aside(_TRIAL_ITERATIONS))
    if is_promising := trial.noise_level[0] < _PROMISING * level:
        judgement, operator = fitted(operator, trial.estimate, probe, monitor)
        is_better = is_trusted and judgement.noise_level[0] < _CLEARLY_BETTER * level
        if judgement.verdict[0] == EXACT or is_better:
            picture = _adopted(picture, judgement, operator, amplitudes, task)
    # There may be too few frames to spare any, or a sample that is nothing like a picture.
    may_be_exact = is_promising or not is_trusted or level < _AS_IF_NOISELESS
    if is_small and picture.report.verdict != "exact" and may_be_exact:
        given = None if task.start is None else task.start.reshape(1, -1)
        aside = monitor.aside(task.options.max_iterations)
        judgement, operator = fitted(instrument.operator, given, instrument.illumination, aside)
        if judgement.verdict[0] == EXACT:
            blank = replace(
                picture, notes=operator.caveats(), figures={}, explained=None, resolution=None
            )
            return _adopted(blank, judgement, operator, amplitudes, task)
    return picture


def _adopted(
    picture: Picture, judgement: Judgement, operator: Operator, amplitudes: Array, task: Task
) -> Picture:
    (report,) = reports(judgement, operator, amplitudes, task.options)
    if report.verdict != "exact":
        kept = ("verdict", "advice", "expected_error")
        report = replace(report, **{name: getattr(picture.report, name) for name in kept})
    estimate = judgement.estimate[0].reshape(operator.signal_shape)
    plain = {
        "background": np.zeros_like(picture.arrays["background"]),
        "frame_scales": 1 - np.isin(np.arange(operator.frames), report.bad_frames).astype(float),
    }
    if isinstance(operator, PtychographyOperator):
        light = operator.coverage.reshape(operator.signal_shape)
        plain |= {"positions": operator.positions.astype(float), "probe": operator.probe}
        plain |= {
            "modes": operator.probe[None],
            "position_corrections": np.zeros(operator.positions.shape),
            "coverage": (light / light.max()).astype(np.float32),
        }
    outliers = judgement.outliers[0].reshape(picture.outliers.shape)
    plain["detector_defects"] = outliers.mean(axis=0) > 0.75
    fields = operator.forward(judgement.estimate).reshape(outliers.shape)
    plain["fitted_frames"] = np.abs(fields[kept_fits(len(fields), fields[0].size)]) ** 2
    return replace(
        picture,
        estimate=estimate * phase(np.array(estimate.sum())).conj(),
        report=report,
        outliers=outliers,
        residual_counts=judgement.residual_counts[0],
        arrays={name: plain.get(name, values) for name, values in picture.arrays.items()},
    )
