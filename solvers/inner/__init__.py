"""Solvers for the least-absolute-deviation problem inside each step of Robust-AM."""

from solvers.inner.admm_lad import AdmmLad
from solvers.inner.admm_lp import AdmmLp
from solvers.inner.base import InnerSolver
from solvers.inner.exact_lp import ExactLp
from solvers.inner.subgradient import Subgradient

INNER_SOLVERS: dict[str, type[InnerSolver]] = {
    "admm-lad": AdmmLad,
    "admm-lp": AdmmLp,
    "subgradient": Subgradient,
    "lp": ExactLp,
}
