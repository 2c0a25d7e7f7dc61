"""A request for ptychography, as a scan."""

from dataclasses import replace

import numpy as np

from robustam.errors import InputError
from robustam.problem import geometry
from robustam.problem.context import Context
from robustam.problem.positions import positions
from robustam.problem.probe import probe_of
from robustam.schema import models as schema
from solvers.imaging.scan.model import Scan
from solvers.operators.illuminated import check_illumination
from solvers.operators.ptychography import PtychographyOperator
from solvers.runtime.arrays import Array


def scan(spec: schema.Ptychography, context: Context) -> Scan:
    probe, pixel_scale = probe_of(spec, context)
    if probe.ndim not in (2, 3) or (probe.ndim == 3 and len(probe) > schema.MOST_MODES):
        raise InputError(
            "operator.probe",
            f"The probe has the shape {probe.shape}, and the measurements {context.shape}.",
            f"Send one (h, w) probe or up to {schema.MOST_MODES} modes along the first axis, and "
            "a 3-D stack of frames.",
        )
    modes = probe.reshape(-1, *probe.shape[-2:])
    check_illumination(modes, "operator.probe")
    if context.probe == "known" and spec.modes not in ("auto", len(modes)):
        cause = f"A probe that is not refined keeps its own {len(modes)}."
        raise InputError("operator.modes", cause, 'Leave it out, or set "refine_probe".')
    propagation, context.pixel_size = geometry.propagation(
        spec.propagation, modes.shape[1:], context
    )
    if propagation.planes > 1:
        raise InputError("operator.propagation.distance", "A scan has one distance.", "Send one.")
    corners, are_lengths = positions(spec, context, pixel_scale)
    sizes = np.abs(modes.astype(complex))
    linear = PtychographyOperator(
        modes[np.linalg.norm(sizes / sizes.max(), axis=(1, 2)).argmax()],
        corners,
        propagation,
        shape=tuple(spec.shape) if spec.shape else None,
        complex_signal=context.complex_signal,
    )
    if not context.is_default:
        if len(modes) > 1 or spec.modes not in ("auto", 1):
            cause = "Only the default method takes several modes."
            raise InputError(
                "operator.probe", cause, "Send one, or leave out the solver's options."
            )
        if (corners != np.rint(corners)).any():
            context.inputs.notes.append("The positions were rounded to whole pixels.")
    corners = corners - np.minimum(corners.min(axis=0), 0)
    _move_earlier_estimate(corners, linear.signal_shape, context)
    return Scan(
        linear,
        corners,
        None if context.probe == "find" else modes[sizes.any(axis=(1, 2))].astype(complex),
        refines_probe=context.probe != "known",
        modes=None if spec.modes == "auto" else spec.modes,
        refines_positions=spec.refine_positions,
        find=frozenset(spec.find or ()),
        pixel_size=context.pixel_size,
        beamline=geometry.beamline(spec.propagation, context) if are_lengths else None,
        knowledge=context.knowledge(linear.signal_shape),
    )


def _move_earlier_estimate(corners: Array, shape: tuple[int, ...], context: Context) -> None:
    """A result's corrected positions can reach past its estimate, and so give another grid."""
    arrays = context.inputs.arrays
    start, given = arrays.get("initial_estimate"), arrays.get("positions")
    if not (start and given and start.layout == given.layout == "result"):
        return
    if start.values.ndim != 2 or given.values.shape != corners.shape:
        return
    shifts = corners - given.values
    is_same_scan = np.ptp(shifts, axis=0).max() < 1e-3
    is_near = np.abs(np.subtract(start.values.shape, shape)).max() < min(shape) / 4
    if is_same_scan and is_near and (shifts.any() or start.values.shape != shape):
        from scipy.ndimage import affine_transform

        moved = affine_transform(start.values, np.eye(2), -shifts[0], shape, mode="nearest")
        arrays["initial_estimate"] = replace(start, values=moved, layout=None, npy_path=None)
