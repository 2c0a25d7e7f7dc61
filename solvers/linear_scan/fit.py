"""The whole fit to a scan: a first probe, its refinement, the object, and a check of the axes."""

from solvers.fitting.tuning import Tuning
from solvers.linear_scan.probe import fit_probe
from solvers.linear_scan.trials import better_orientation, with_first_probe
from solvers.mixing.fit import fit_linear
from solvers.mixing.verdict import Judgement
from solvers.operators.ptychography import PtychographyOperator
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Monitor
from solvers.runtime.report import EXACT


def fit_scan(
    operator: PtychographyOperator,
    amplitudes: Array,
    start: Array | None,
    options: Options,
    tuning: Tuning,
    monitor: Monitor,
    *,
    probe: str,
    checks_axes: bool = True,
) -> tuple[Judgement, PtychographyOperator, list[str]]:
    """The judged object, the operator with its fitted probe, and notes for the user."""
    if probe == "find" and not monitor.trace:
        operator = with_first_probe(operator, amplitudes[0], tuning, monitor)
    fitted, refines, probe_converged = operator, probe != "known", True
    if refines:
        most = monitor.iterations_left * 3 // 5
        fit = fit_probe(operator, amplitudes, start, options.tolerance, tuning, monitor, most=most)
        (fitted, start), probe_converged = fit.normalised(), bool(fit.converged[0])
        del fit
    judgement = fit_linear(fitted, amplitudes, start, options, tuning, monitor)
    is_exact = judgement.verdict[0] == EXACT
    judgement.converged &= probe_converged or is_exact
    if is_exact or not checks_axes or monitor.seconds_left <= 0:
        return judgement, fitted, []
    note = better_orientation(operator, amplitudes[0], refines, tuning, monitor)
    return judgement, fitted, [note] if note else []
