"""Problems for matrices, Hadamard modulation and coded diffraction."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.operators.base import Operator
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField
from solvers.runtime.arrays import Array, gaussian

OUTLIER_MODELS = ("zero", "cauchy", "uniform", "shuffle", "decoy")


@dataclass
class GaussianProblem:
    matrix: Array
    signal: Array
    amplitudes: Array
    outliers: Array


def measure(
    operator: Operator,
    signal: Array,
    random: np.random.Generator,
    fraction: float = 0.0,
    model: str = "zero",
    noise: float = 0.0,
) -> tuple[Array, Array]:
    """|A x| with dense noise relative to its root mean square, then outliers, and their places."""
    clean = np.abs(operator.forward(signal.reshape(1, -1))[0])
    size, count = np.sqrt(np.mean(clean**2)), round(fraction * len(clean))
    amplitudes = (
        clean + noise * size * random.standard_normal(len(clean)) if noise else clean.copy()
    )
    places = random.choice(len(clean), count, replace=False)
    if model == "zero":
        amplitudes[places] = 0
    elif model == "cauchy":
        amplitudes[places] = random.standard_cauchy(count)
    elif model == "uniform":
        reach = signal.size * np.linalg.norm(signal) ** 2 / 2
        amplitudes[places] = random.uniform(-reach, reach, count)
    elif model == "shuffle":
        amplitudes[places] = size * np.abs(gaussian(random, (count,), operator.complex_field))
    elif model == "decoy":
        decoy = gaussian(random, (1, signal.size), operator.complex_signal)
        decoy *= np.linalg.norm(signal) / np.linalg.norm(decoy)
        amplitudes[places] = np.abs(operator.forward(decoy)[0, places])
    else:
        raise ValueError(f"The outlier model {model!r} is none of {', '.join(OUTLIER_MODELS)}.")
    outliers = np.zeros(len(clean), bool)
    outliers[places] = True
    shape = operator.measurement_shape
    return amplitudes.reshape(shape), outliers.reshape(shape)


def gaussian_problem(
    unknowns: int,
    measurements: int,
    fraction: float = 0.0,
    model: str = "zero",
    *,
    is_complex: bool = False,
    noise: float = 0.0,
    seed: int = 0,
) -> GaussianProblem:
    """The paper's test problem: a standard Gaussian matrix and signal."""
    random = np.random.default_rng(seed)
    matrix = gaussian(random, (measurements, unknowns), is_complex)
    signal = gaussian(random, (unknowns,), is_complex)
    measured = measure(MatrixOperator(matrix), signal, random, fraction, model, noise)
    return GaussianProblem(matrix, signal, *measured)


def star_target(side: int) -> Array:
    """A spoked target with rings on a soft gradient, with values between 0 and 1."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    spokes = 0.5 + 0.45 * np.tanh(side / 24 * radius * np.sin(12 * angle))
    rings = 0.55 + 0.3 * np.cos(45 * radius)
    return np.select([radius < 0.62, radius < 0.9], [spokes, rings], 0.2 + 0.08 * (x + y))


def _complex_target(side: int) -> Array:
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    hill, dip = (
        np.exp(-9 * ((x - 0.35) ** 2 + (y + 0.3) ** 2)),
        np.exp(-6 * ((x + 0.4) ** 2 + (y - 0.3) ** 2)),
    )
    return (0.3 + 0.7 * star_target(side)) * np.exp(1.5j * (hill - dip))


def diffraction_example(side: int = 96, seed: int = 0) -> tuple[Array, Array, Array]:
    """Masks, a complex sample, and its intensities from a detector with every common fault."""
    random = np.random.default_rng(seed)
    signal = _complex_target(side)
    masks = np.array([1, 1j, -1, -1j])[random.integers(4, size=(8, side, side))]
    operator = CodedDiffractionOperator(masks, FarField((side, side)))
    intensities = measure(operator, signal, random)[0] ** 2
    intensities[:, random.random((side, side)) < 0.06] = 0
    intensities[:, side // 2 - 2 : side // 2 + 2] = 0
    steps = np.arange(side // 3)
    for frame in np.arange(len(intensities)).repeat(12):
        angle, (row, column) = random.uniform(0, np.pi), random.integers(side, size=2)
        track = (
            (row + steps * np.sin(angle)).astype(int) % side,
            (column + steps * np.cos(angle)).astype(int) % side,
        )
        intensities[frame][track] = random.uniform(10, 100, len(steps))
    return masks, signal, intensities


def simulated_request(
    kind: str,
    size: int,
    ratio: float,
    fraction: float,
    model: str,
    noise: float,
    is_complex: bool,
    seed: int,
) -> dict[str, Any]:
    """A whole request, with its arrays and the true signal as its reference."""
    random, frames = np.random.default_rng(seed), round(ratio)
    operator: Operator
    if kind == "matrix":
        matrix = gaussian(random, (round(ratio * size), size), is_complex)
        signal, operator = gaussian(random, (size,), is_complex), MatrixOperator(matrix)
        spec: dict[str, Any] = {"matrix": matrix}
    elif kind == "hadamard":
        signal, operator = (
            star_target(size),
            HadamardOperator((size, size), modulations=frames, seed=seed),
        )
        spec = {"shape": [size, size], "modulations": frames, "seed": seed}
    else:
        masks = np.exp(2j * np.pi * random.random((frames, size, size)))
        signal, operator = (
            _complex_target(size),
            CodedDiffractionOperator(masks, FarField((size, size))),
        )
        spec = {"masks": masks}
    amplitudes = measure(operator, signal, random, fraction, model, noise)[0]
    return {"operator": {"type": kind} | spec, "amplitudes": amplitudes, "reference": signal}
