"""The fit to a known linear operator: the default search, or one method as published."""

import numpy as np

from solvers.baselines import BASELINES
from solvers.fitting.measurements import UNMEASURED, Measurements
from solvers.fitting.prior import NO_PRIOR, Prior
from solvers.fitting.stage import Stage
from solvers.fitting.tuning import Tuning
from solvers.mixing.finish import InlierFit
from solvers.mixing.mix_up import mistaken_power
from solvers.mixing.search import INITIALIZERS, Search, automatic_attempts, begin
from solvers.mixing.verdict import Judgement
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.robust_am import RobustAm
from solvers.runtime.arrays import Array, seeded
from solvers.runtime.monitor import Monitor


def fit_linear(
    operator: Operator,
    amplitudes: Array,
    start: Array | None,
    options: Options,
    tuning: Tuning,
    monitor: Monitor,
    prior: Prior = NO_PRIOR,
) -> Judgement:
    """The operator, the start and the estimate hold only the unknowns that `prior` leaves."""
    if not (options.refine and options.method == "robust-am"):
        data = Measurements(operator, amplitudes, tuning, prior)
        return _as_published(data, start, options, monitor)
    search = Search(operator, amplitudes, options, tuning, monitor, prior)
    judgement = search.run(start)
    judgement.mistaken_power = mistaken_power(judgement, search, amplitudes)
    return judgement


def _as_published(
    data: Measurements, start: Array | None, options: Options, monitor: Monitor
) -> Judgement:
    """One start and one method, with every measured value taken at face value."""
    random = seeded(options.seed)
    if start is not None:
        start = start / data.scale[:, None]
    elif options.initializer != "auto":
        start = INITIALIZERS[options.initializer](data, random, monitor)
    elif options.method == "robust-am":
        start = begin(next(automatic_attempts(data)), data, random, monitor)[0]
    else:
        name = "flat" if data.tuning.first_guess == "flat" else "median-spectral"
        start = INITIALIZERS[name](data, random, monitor)
    method: Stage
    if options.method == "robust-am":
        method = RobustAm(data, start, (data.bins != UNMEASURED).astype(np.float32), options)
    else:
        method = BASELINES[options.method](data, start, options)
    method.run(monitor)
    converged = method.converged & (monitor.seconds_left > 0)
    fit = InlierFit(data, method.estimate, options.tolerance)
    fit.settle(40)
    return Judgement(fit, converged)
