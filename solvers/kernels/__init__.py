"""Fused element-wise loops, compiled by numba. Each row of their arguments is one frame.

They load on first use, so that a process which only checks requests never loads the compiler.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from solvers.kernels import (
        admm,
        basic,
        beliefs,
        descent,
        filing,
        inliers,
        judging,
        mixture,
        posterior,
        progress,
        rounded,
        small,
        sprints,
    )

__all__ = [
    "admm",
    "basic",
    "beliefs",
    "descent",
    "filing",
    "inliers",
    "judging",
    "mixture",
    "posterior",
    "progress",
    "rounded",
    "small",
    "sprints",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    return importlib.import_module(f"{__name__}.{name}")
