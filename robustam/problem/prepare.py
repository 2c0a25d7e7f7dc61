"""Checks a request against its arrays, and builds the problem."""

import math
from dataclasses import dataclass

import numpy as np

from robustam.errors import InputError
from robustam.formats.measurement import companion
from robustam.problem.arrangement import Arrangement, matched
from robustam.problem.context import Context
from robustam.problem.corrections import Corrections
from robustam.problem.feasibility import check_instrument, check_method
from robustam.problem.geometry import has_frames_last
from robustam.problem.inputs import Inputs
from robustam.problem.leds import led_count
from robustam.problem.operators import BUILDERS
from robustam.problem.positions import frame_count
from robustam.problem.stated import Stated
from robustam.schema.request import MEASURED_FIELDS, RecoverRequest, field_path
from robustam.settings import Limits
from solvers.fitting.prior import Prior
from solvers.imaging.instrument import Instrument
from solvers.operators.base import Operator
from solvers.options import Options
from solvers.runtime.arrays import Array
from solvers.solve import ImagingProblem, Problem, group_size, is_default

_MOST_PARTS = 64
_DETECTOR_FORMATS = ("cbf", "edf", "spe", "mib", "empad")


@dataclass
class Prepared:
    problem: Problem | ImagingProblem
    arrangement: Arrangement
    notes: list[str]
    pixel_size: list[float] | None

    @property
    def signal_shape(self) -> tuple[int, ...]:
        problem = self.problem
        return (
            problem.operator if isinstance(problem, Problem) else problem.instrument
        ).signal_shape

    @property
    def part_size(self) -> int:
        """The share of a batch for one worker: whole groups, so that the answer is the same."""
        if isinstance(self.problem, ImagingProblem):
            return 1
        size = group_size(self.problem.operator)
        return size * math.ceil(self.arrangement.batch / size / _MOST_PARTS)

    def parts(self, size: int) -> list[slice]:
        return [slice(first, first + size) for first in range(0, self.arrangement.batch, size)]

    def share_parts(self) -> list[range]:
        """The shares of an instrument that each worker gets. None if its work does not split."""
        problem = self.problem
        count = problem.instrument.share_count if isinstance(problem, ImagingProblem) else 0
        parts = min(count, _MOST_PARTS) if count > 1 else 0
        return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def prepare(request: RecoverRequest, inputs: Inputs, limits: Limits) -> Prepared:
    field = _measured_field(inputs)
    measured = inputs.arrays[field]
    for name, array in inputs.arrays.items():
        if array.extras:  # uploaded before its field was known
            inputs.arrays[name] = companion(array, name) or array
        inputs.notes += [f"{field_path(name)}: {note}" for note in inputs.arrays[name].notes]
    stated = Stated(measured, inputs.arrays.get("positions"), request.ignore or ())
    if stated.take("quantity") == "amplitudes":
        inputs.arrays["amplitudes"], field = inputs.arrays.pop(field), "amplitudes"
    elif field == "amplitudes" and (measured.geometry or measured.format in _DETECTOR_FORMATS):
        inputs.notes.append("A detector's file was sent as amplitudes. Counts are intensities.")

    corrections = Corrections(request, inputs, stated, field, _frames_first(request, inputs, field))
    arrangement = corrections.final_arrangement()
    complex_signal = None if request.signal is None else request.signal == "complex"
    if request.nonnegative and complex_signal:
        raise InputError(
            "nonnegative", "A complex signal has no sign.", "Leave out one of the two."
        )
    options = Options(**request.options.model_dump())
    context = Context(
        inputs,
        stated,
        arrangement.problem_shape,
        corrections.framing,
        False if request.nonnegative else complex_signal,
        request.frame_axis,
        is_default(options),
        request.nonnegative,
        arrangement.batch_axis is not None,
    )
    model = BUILDERS[request.operator.type](request.operator, context)
    arrangement = matched(arrangement, model, field, measured.columns, inputs.notes)
    problem: Problem | ImagingProblem
    if isinstance(model, Instrument) and arrangement.batch > 1:
        raise InputError(
            "batch_axis", "Images cannot be batched.", "Send each as a job of its own."
        )
    if isinstance(model, Instrument) and context.is_default:
        check_instrument(model, limits.max_job_bytes)
        start, reference = (
            None if rows is None else rows.reshape(model.signal_shape)
            for rows in _given_signals(
                inputs, model.signal_shape, context.complex_signal is not False, arrangement
            )
        )
        read = corrections.reader(arrangement, model.measurement_shape)
        problem = ImagingProblem(model, read, options, start, reference)
    else:
        operator = _linear(model, request)
        prior = _prior(operator, context)
        check_method(operator, arrangement.batch, options, limits.max_job_bytes)
        amplitudes = arrangement.stacked(corrections.amplitudes()).reshape(arrangement.batch, -1)
        _check_enough(amplitudes, operator, prior, field)
        starts, references = _given_signals(
            inputs,
            operator.signal_shape,
            operator.complex_signal,
            arrangement,
            getattr(operator, "column_major", False),
        )
        problem = Problem(operator, amplitudes, options, starts, references, context.probe, prior)
    return Prepared(problem, arrangement, inputs.notes + stated.notes(), context.pixel_size)


def _linear(model: Operator | Instrument, request: RecoverRequest) -> Operator:
    operator = model.operator if isinstance(model, Instrument) else model
    if operator is None:
        cause = f"Only the default method takes the model {request.operator.type}."
        mend = "Leave out method, inner_solver, inner_tolerance, initializer and refine."
        raise InputError("options", cause, mend)
    return operator


def _prior(operator: Operator, context: Context) -> Prior:
    known = context.knowledge(operator.signal_shape, getattr(operator, "column_major", False))
    prior = Prior(known.support, known.nonnegative)
    if prior.is_informative and context.probe != "known":
        raise InputError(
            "nonnegative" if prior.nonnegative else "support",
            "Only the default method takes it while it fits a probe.",
            "Leave out the solver's options, or give a probe that is not refined.",
        )
    return prior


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
    shape = arrangement.problem_shape
    if request.operator.type == "matrix" and not request.frame_axis:
        return arrangement
    if request.operator.type == "single-pattern":
        is_last = request.frame_axis and sum(side > 1 for side in shape) == 3
        arrangement = arrangement.ones_first()
        return arrangement.last_axes_first().ones_first() if is_last else arrangement
    if len(shape) > 3 and sum(side > 1 for side in shape) > 2:
        arrangement = arrangement.ones_first()
        shape = tuple(side for side in shape if side > 1)
    if (
        arrays[field].axes
        and request.frame_axis is None
        and frames in (None, math.prod(shape[:-2]))
    ):
        return arrangement
    if len(shape) == 4 and request.operator.type.endswith("ptychography"):
        fits_only_last = math.prod(shape[:2]) != frames == math.prod(shape[2:])
        count = 2 * (fits_only_last if request.frame_axis is None else request.frame_axis != 0)
    else:
        count = int(has_frames_last(shape, request.frame_axis, frames))
    if count and request.frame_axis is None:
        which = "axis of the {} was" if count == 1 else "two axes of the {} were"
        inputs.notes.append(
            f"The last {which.format(f'{field} {arrangement.shape}')} taken to count frames"
            f"{', row by row' * (count - 1)}. "
            'If that is wrong, set "frame_axis": 0.'
        )
    return arrangement.last_axes_first(count) if count else arrangement


def _frame_count(request: RecoverRequest, inputs: Inputs, field: str) -> int | None:
    """Where the operator tells it."""
    operator, arrays = request.operator, inputs.arrays
    if operator.type == "hadamard":
        signs = arrays["signs"].values.shape if "signs" in inputs else ()
        if len(signs) == 3:
            by_shape = operator.shape and math.prod(signs) // math.prod(operator.shape)
            return by_shape or signs[-1 if has_frames_last(signs, request.frame_axis) else 0]
        return min(signs) if len(signs) == 2 else operator.modulations
    extras = arrays[field].extras
    if operator.type == "fourier-ptychography":
        return led_count(operator, inputs, extras.get("leds"))
    stated = extras.get("positions", extras.get("translation"))
    if operator.type == "pupil" and isinstance(operator.defocus, list):
        return len(operator.defocus)
    if operator.type != "ptychography":
        return None if stated is None else len(stated)
    given = arrays["positions"].values.shape if "positions" in inputs else None
    return frame_count(operator, given, stated)


def _check_enough(amplitudes: Array, operator: Operator, prior: Prior, field: str) -> None:
    measured = int(np.count_nonzero(np.isfinite(amplitudes), axis=1).max())
    parts, reals = 1 + operator.complex_signal, operator.unknowns
    if prior.support is not None:
        reals = min(reals, parts * int(prior.support.sum()))
    unknowns = math.ceil(reals / parts)
    if measured < unknowns:
        left_out = (
            f", once {operator.rows - measured} are left out," if measured < operator.rows else ""
        )
        raise InputError(
            field,
            f"There are fewer measurements ({measured}){left_out} than unknowns ({unknowns}).",
            f"Measure about {4 * reals}. Check that the matrix has one row for each "
            "measurement, and that bad_pixels is nonzero only at bad pixels.",
        )


def _given_signals(
    inputs: Inputs,
    shape: tuple[int, ...],
    is_complex: bool,
    arrangement: Arrangement,
    column_major: bool = False,
) -> list[Array | None]:
    """The start and the reference."""
    names = ("initial_estimate", "reference")
    return [_signals(inputs, name, shape, is_complex, arrangement, column_major) for name in names]


def _signals(
    inputs: Inputs,
    name: str,
    shape: tuple[int, ...],
    is_complex: bool,
    arrangement: Arrangement,
    column_major: bool,
) -> Array | None:
    if name not in inputs:
        return None
    values = inputs.dense(name, real=name == "initial_estimate" and not is_complex)
    batch, columns = arrangement.batch, math.prod(shape)
    given = np.squeeze(values).shape
    flat = [(columns,), (batch, columns)]
    if given not in [
        tuple(side for side in option if side != 1) for option in (shape, (batch, *shape), *flat)
    ]:
        wanted = shape if arrangement.batch_axis is None else f"{(batch, *shape)} or {shape}"
        raise InputError(
            name, f"The shape {values.shape} is not that of the signal.", f"Send {wanted}."
        )
    values = values.astype(complex if is_complex or values.dtype.kind == "c" else float)
    if column_major and len(shape) > 1 and given[-1:] == (columns,):
        values = values.reshape(-1, *shape[::-1]).transpose(0, *range(len(shape), 0, -1))
    rows = values.reshape(-1, columns)
    if not np.isfinite(rows).all() or not rows.any(axis=1).all():
        raise InputError(name, "It is all zeros, or not finite.", "Correct it, or leave it out.")
    return np.broadcast_to(rows, (batch, columns))
