"""What a caller may choose about a solve."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    method: str = "robust-am"
    inner_solver: str = "admm-lad"
    initializer: str = "auto"
    refine: bool = True
    tolerance: float = 1e-7
    inner_tolerance: float | None = None
    max_iterations: int = 1000
    time_limit: float = 600.0
    seed: int = 0
