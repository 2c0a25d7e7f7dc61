"""Test problems with known answers."""

from robustam.simulate.signals import (
    OUTLIER_MODELS,
    GaussianProblem,
    diffraction_example,
    gaussian_problem,
    measure,
    simulated_request,
    star_target,
)

__all__ = [
    "OUTLIER_MODELS",
    "GaussianProblem",
    "diffraction_example",
    "gaussian_problem",
    "measure",
    "simulated_request",
    "star_target",
]
