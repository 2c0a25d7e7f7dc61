"""Checks a request against its arrays, and builds the problem."""

import math
from dataclasses import dataclass

import numpy as np

from robustam.errors import InputError
from robustam.problem.arrangement import Arrangement, matched
from robustam.problem.corrections import Corrections
from robustam.problem.feasibility import check_method
from robustam.problem.geometry import has_frames_last
from robustam.problem.inputs import Inputs
from robustam.problem.operators import BUILDERS, Context
from robustam.schema.request import MEASURED_FIELDS, RecoverRequest, field_path
from robustam.settings import Limits
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.solve import Problem, group_size

_MOST_PARTS = 64


@dataclass
class Prepared:
    problem: Problem
    arrangement: Arrangement
    notes: list[str]
    pixel_size: list[float] | None

    @property
    def part_size(self) -> int:
        """The share of a batch for one worker: whole groups, so that the answer is the same."""
        size = group_size(self.problem.operator)
        return size * math.ceil(self.arrangement.batch / size / _MOST_PARTS)

    def parts(self, size: int) -> list[slice]:
        return [slice(first, first + size) for first in range(0, self.arrangement.batch, size)]


def prepare(request: RecoverRequest, inputs: Inputs, limits: Limits) -> Prepared:
    field = _measured_field(inputs)
    measured = inputs.arrays[field]
    for name, array in inputs.arrays.items():
        inputs.notes += [f"{field_path(name)}: {note}" for note in array.notes]
    if field == "amplitudes" and (measured.geometry or measured.format in ("cbf", "edf", "spe")):
        inputs.notes.append("A detector's file was sent as amplitudes. Counts are intensities.")

    corrections = Corrections(request, inputs, field, _frames_first(request, inputs, field))
    arrangement = corrections.cropped_arrangement()
    complex_signal = None if request.signal is None else request.signal == "complex"
    context = Context(
        inputs, measured, arrangement.problem_shape, complex_signal, request.frame_axis
    )
    operator = BUILDERS[request.operator.type](request.operator, context)
    arrangement = matched(arrangement, operator, field, measured.columns, inputs.notes)
    options = Options(**request.options.model_dump())
    check_method(operator, arrangement.batch, options, limits.max_job_bytes)
    if arrangement.batch > 1 and request.operator.type == "ptychography":
        raise InputError("batch_axis", "Scans cannot be batched.", "Send each as a job of its own.")

    amplitudes = arrangement.stacked(corrections.amplitudes()).reshape(arrangement.batch, -1)
    _check_enough(amplitudes, operator, field)
    starts, references = (
        _signals(inputs, name, operator, arrangement) for name in ("initial_estimate", "reference")
    )
    problem = Problem(operator, amplitudes, options, starts, references, context.probe)
    return Prepared(problem, arrangement, inputs.notes, context.pixel_size)


def _measured_field(inputs: Inputs) -> str:
    given = [name for name in MEASURED_FIELDS if name in inputs]
    if len(given) != 1:
        cause = (
            "Both amplitudes and intensities are given." if given else "No measurements are given."
        )
        raise InputError(
            "amplitudes", cause, "Send |A x| as amplitudes, or its square as intensities."
        )
    if not inputs.arrays[given[0]].values.shape:
        raise InputError(given[0], "It is a single number.", "Send one for each measurement.")
    return given[0]


def _frames_first(request: RecoverRequest, inputs: Inputs, field: str) -> Arrangement:
    arrays = inputs.arrays
    arrangement = Arrangement.of(arrays[field].values.shape, request.batch_axis)
    frames = _frame_count(request, inputs, field)
    has_frames = request.operator.type != "matrix" or request.frame_axis
    if not has_frames or not has_frames_last(arrangement.problem_shape, request.frame_axis, frames):
        return arrangement
    if request.frame_axis is None:
        inputs.notes.append(
            f"The last axis of the {field} {arrangement.shape} was taken to count frames. "
            'If it does not, set "frame_axis": 0.'
        )
    return arrangement.last_axis_first()


def _frame_count(request: RecoverRequest, inputs: Inputs, field: str) -> int | None:
    """Where the operator tells it."""
    operator, arrays = request.operator, inputs.arrays
    if operator.type == "hadamard":
        signs = arrays["signs"].values.shape if "signs" in inputs else ()
        if len(signs) == 3:
            by_shape = operator.shape and math.prod(signs) // math.prod(operator.shape)
            return by_shape or signs[-1 if has_frames_last(signs, request.frame_axis) else 0]
        return min(signs) if len(signs) == 2 else operator.modulations
    scan = (
        arrays["positions"].values
        if "positions" in inputs
        else arrays[field].extras.get("translation")
    )
    return None if scan is None else max(scan.shape, default=1)


def _check_enough(amplitudes: Array, operator: Operator, field: str) -> None:
    measured = int(np.count_nonzero(np.isfinite(amplitudes), axis=1).max())
    unknowns = (operator.unknowns + 1) // 2 if operator.complex_signal else operator.unknowns
    if measured < unknowns:
        left_out = (
            f", once {operator.rows - measured} are left out," if measured < operator.rows else ""
        )
        raise InputError(
            field,
            f"There are fewer measurements ({measured}){left_out} than unknowns ({unknowns}).",
            f"Measure about {4 * operator.unknowns}. Check that the matrix has one row for each "
            "measurement, and that bad_pixels is nonzero only at bad pixels.",
        )


def _signals(
    inputs: Inputs, name: str, operator: Operator, arrangement: Arrangement
) -> Array | None:
    if name not in inputs:
        return None
    values = inputs.dense(name, real=name == "initial_estimate" and not operator.complex_signal)
    batch, shape = arrangement.batch, operator.signal_shape
    given = np.squeeze(values).shape
    flat = [(operator.columns,), (batch, operator.columns)]
    if given not in [
        tuple(side for side in option if side != 1) for option in (shape, (batch, *shape), *flat)
    ]:
        wanted = shape if arrangement.batch_axis is None else f"{(batch, *shape)} or {shape}"
        raise InputError(
            name, f"The shape {values.shape} is not that of the signal.", f"Send {wanted}."
        )
    values = values.astype(
        complex if operator.complex_signal or values.dtype.kind == "c" else float
    )
    if (
        getattr(operator, "column_major", False)
        and len(shape) > 1
        and given[-1:] == (operator.columns,)
    ):
        values = values.reshape(-1, *shape[::-1]).transpose(0, *range(len(shape), 0, -1))
    rows = values.reshape(-1, operator.columns)
    if not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise InputError(name, "It is all zeros, or not finite.", "Correct it, or leave it out.")
    return np.broadcast_to(rows, (batch, operator.columns))
