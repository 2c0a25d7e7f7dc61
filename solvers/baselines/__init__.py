"""The methods that the paper compares Robust-AM with."""

from solvers.baselines.base import Baseline
from solvers.baselines.median_rwf import MedianRwf
from solvers.baselines.prox_linear import ProxLinear
from solvers.baselines.robust_phasemax import RobustPhaseMax

BASELINES: dict[str, type[Baseline]] = {
    method.name: method for method in (MedianRwf, ProxLinear, RobustPhaseMax)
}
