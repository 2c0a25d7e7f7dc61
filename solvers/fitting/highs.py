"""Linear programs with few equalities and bounded variables, by HiGHS."""

import numpy as np
from scipy.optimize import linprog

from solvers.operators.base import Operator
from solvers.runtime.arrays import Array


def highs_bytes(operator: Operator) -> int:
    """HiGHS and SciPy's way to it keep many indexed copies of the matrix."""
    return 200 * operator.rows * operator.columns


def multipliers(
    cost: Array, equalities: Array, right_side: Array, bounds: Array, seconds: float
) -> tuple[Array | None, int]:
    """Minimise <cost, u>. Give the equalities' multipliers, if it ends, and the iterations."""
    outcome = linprog(
        cost,
        A_eq=equalities,
        b_eq=right_side,
        bounds=bounds,
        method="highs-ds",
        options={"time_limit": max(seconds, 1e-3), "presolve": False},
    )
    found = np.asarray(outcome.eqlin.marginals) if outcome.status == 0 else None
    return found, int(outcome.nit)
