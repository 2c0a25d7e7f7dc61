"""One builder for each type of operator in a request."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from robustam.errors import InputError
from robustam.problem import geometry
from robustam.problem.context import Context
from robustam.problem.focus import focus_series, is_picture, pupil
from robustam.problem.fourier import microscope
from robustam.problem.inputs import Inputs
from robustam.problem.pattern import single_pattern
from robustam.problem.scan import scan
from robustam.schema import models as schema
from solvers.imaging.instrument import Instrument
from solvers.operators.base import Operator
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.linear import from_linear_operator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import NearField
from solvers.operators.sparse import SparseOperator
from solvers.runtime.arrays import Array


def _matrix(spec: schema.Matrix, context: Context) -> Operator:
    inputs, shape = context.inputs, tuple(spec.shape) if spec.shape else None
    if ("matrix" in inputs) == ("phases" in inputs):
        cause = 'A matrix operator needs exactly one of "matrix" and "phases".'
        raise InputError("operator.matrix", cause, "Send A, or the phases of A in radians.")
    matrix: Any = inputs.arrays["matrix"].values if "matrix" in inputs else _phasors(inputs)
    if hasattr(matrix, "matvec"):
        return from_linear_operator(matrix, shape, context.complex_signal)
    count = math.prod(context.shape)
    if matrix.shape == (count,):
        matrix = matrix.reshape(-1, 1)
    if matrix.ndim == 3 and len(matrix) == count:  # one pattern for each measurement
        matrix, shape = matrix.reshape(count, -1), shape or matrix.shape[1:]
    if matrix.ndim == 2 and matrix.shape[0] < count == matrix.shape[1]:
        inputs.notes.append(
            f"The matrix of shape {matrix.shape} was transposed, and not conjugated, to have "
            f"one row for each of the {count} measurements."
        )
        matrix = matrix.T
    if sparse.issparse(matrix):
        return SparseOperator(matrix, shape=shape, complex_signal=context.complex_signal)
    return MatrixOperator(
        matrix, shape=shape, complex_signal=context.complex_signal, cache=inputs.factor_cache
    )


def _phasors(inputs: Inputs) -> Array:
    phases = inputs.dense("phases", real=True)
    if inputs.checking:
        return np.broadcast_to(np.complex128(1), phases.shape)
    if np.abs(phases.astype(float)).max() > 50:
        inputs.notes.append("Phases are read as radians, but some exceed 50: are they degrees?")
    with np.errstate(invalid="ignore"):
        return np.exp(1j * phases.astype(float, copy=False))


def _hadamard(spec: schema.Hadamard, context: Context) -> Operator:
    inputs, signs, shape = context.inputs, None, tuple(spec.shape or ())
    if "signs" in inputs:
        if spec.seed is not None:
            raise InputError(
                "operator.seed", "Both signs and a seed are given.", "Send one of them."
            )
        signs = np.atleast_2d(inputs.dense("signs"))
        frames = signs.size // math.prod(shape) if shape else spec.modulations
        if geometry.has_frames_last(signs.shape, context.frame_axis, frames):
            inputs.notes.append(
                f"The last axis of the signs {signs.shape} was taken to count them."
            )
            signs = np.moveaxis(signs, -1, 0)
        if signs.ndim == 2 and signs.shape[1] < signs.shape[0] >= math.prod(shape) > signs.shape[
            1
        ] * bool(shape):
            inputs.notes.append(f"The signs of shape {signs.shape} were transposed to (k, n).")
            signs = signs.T
        if spec.modulations not in (None, len(signs)):
            cause = f"There are {len(signs)} rows of signs, not {spec.modulations}."
            raise InputError("operator.modulations", cause, "Leave it out.")
        shape = shape or signs.shape[1:]
    elif not shape or spec.seed is None or spec.modulations is None:
        raise InputError(
            "operator.signs",
            "The sign patterns are not specified.",
            'Send "signs", or all of "shape", "modulations" and "seed".',
        )
    return HadamardOperator(
        shape,
        signs=signs,
        modulations=spec.modulations or 1,
        seed=spec.seed or 0,
        ordering=spec.ordering,
        column_major=spec.order == "column-major",
        complex_signal=context.complex_signal,
    )


def _coded_diffraction(spec: schema.CodedDiffraction, context: Context) -> Operator | Instrument:
    inputs, masks, shape = context.inputs, None, tuple(spec.shape or ())
    if "masks" in inputs:
        masks = np.atleast_1d(inputs.dense("masks"))
        if geometry.has_frames_last(masks.shape, context.frame_axis):
            inputs.notes.append(
                f"The last axis of the masks {masks.shape} was taken to count them."
            )
            masks = np.moveaxis(masks, -1, 0)
        one_image = masks.ndim == 2 and (len(context.shape) > 2 or context.shape[0] != len(masks))
        if (
            masks.ndim == 1
            or masks.shape == shape
            or (one_image and not shape and len(context.shape) > 1)
        ):
            masks = masks[None]
        elif masks.ndim == 2 and not shape and len(masks) >= masks.shape[1]:
            masks = masks[None]  # far more likely an image than as many masks as unknowns
        if shape not in ((), masks.shape[1:]) or masks.ndim > 3:
            cause = (
                f"The masks have the shape {masks.shape}, not (k, {str(shape or ('h', 'w'))[1:]}."
            )
            raise InputError(
                "operator.masks", cause, "Send a stack of masks, each shaped like the sample."
            )
        shape = masks.shape[1:]
    shape = shape or context.shape[-2:]
    if len(shape) > 2 or (masks is None and math.prod(shape) > math.prod(context.shape)):
        raise InputError("operator.shape", f"{shape} does not fit the frames.", "Leave it out.")
    propagation, context.pixel_size = geometry.propagation(spec.propagation, shape, context)
    if masks is None and isinstance(propagation, NearField) and is_picture(propagation, context):
        return focus_series(spec, propagation, context)
    size = math.prod(propagation.detector_shape)
    paired = (
        masks is not None and len(masks) == propagation.planes == math.prod(context.shape) / size
    )
    return CodedDiffractionOperator(
        masks, propagation, paired=paired, complex_signal=context.complex_signal
    )


BUILDERS: dict[str, Callable[[Any, Context], Operator | Instrument]] = {
    "matrix": _matrix,
    "hadamard": _hadamard,
    "coded-diffraction": _coded_diffraction,
    "ptychography": scan,
    "fourier-ptychography": microscope,
    "single-pattern": single_pattern,
    "pupil": pupil,
}
