"""A scan's probe, from the request or the file, on the pixels of the frames that are solved."""

from typing import Any

import numpy as np

from robustam.errors import InputError
from robustam.problem.context import Context
from robustam.schema import models as schema
from solvers.runtime.arrays import Array

_FIELD = "operator.probe"


def probe_of(spec: schema.Ptychography, context: Context) -> tuple[Array, Any]:
    """The probe, and the number of its pixels to one of those in which it was given.

    Sets `context.probe`. A probe that is to be found is flat.
    """
    inputs, stated = context.inputs, context.stated
    oversampling = getattr(spec.propagation, "oversampling", 1)
    window = tuple(max(round(side / oversampling), 1) for side in context.shape[1:][-2:])
    if "probe" in inputs:
        if "frame" in (inputs.arrays["probe"].axes or ()):
            cause = "Its file holds frames, and no probe."
            raise InputError(_FIELD, cause, 'Leave it out, or name the array with "dataset".')
        given = np.squeeze(stated.take("probe", inputs.dense("probe")))
        context.probe = "refine" if spec.refine_probe else "known"
        probe, scale = _following(given, window, spec, context)
        return probe, scale if "positions" in inputs or spec.raster else 1
    if "probe" in stated:
        probe = _following(np.squeeze(stated.peek("probe")), window, spec, context)[0]
        if probe.shape[-2:] == window and probe.any():
            stated.take("probe")
            # What a file holds is as often a guess as a measurement.
            context.probe = "known" if spec.refine_probe is False else "refine"
            modes = probe.reshape(-1, *window)
            return (
                modes[: schema.MOST_MODES] if context.is_default else _strongest(modes, context)
            ), 1
        stated.refuse("probe", "it does not fit the frames")
    if spec.refine_probe is False:
        raise InputError(_FIELD, "No probe is given.", 'Send one, or set "refine_probe".')
    context.probe = "find"
    return np.ones(window), 1


def _strongest(probe: Array, context: Context) -> Array:
    modes = probe.reshape(-1, *probe.shape[-2:])
    if len(modes) > 1:
        context.inputs.notes.append(f"Of the file's {len(modes)} modes, the strongest was used.")
    return modes[np.linalg.norm(modes, axis=(1, 2)).argmax()]


def _following(
    probe: Array, window: tuple[int, ...], spec: schema.Ptychography, context: Context
) -> tuple[Array, Any]:
    """A probe that fits the whole frames is cropped and binned as they are."""
    framing, propagation, notes = context.framing, spec.propagation, context.inputs.notes
    shape = probe.shape[-2:]
    if shape == window or shape != framing.whole or framing.shape == framing.whole:
        return probe, 1
    scale: Any = 1 / np.array(framing.bin)
    if isinstance(propagation, schema.NearField):
        followed = framing.near_field_probe(probe)
    elif propagation.centered and propagation.oversampling == 1:
        followed, scale = framing.far_field_probe(probe), np.divide(framing.cropped, shape)
    else:
        return probe, 1
    with np.errstate(all="ignore"):
        kept = np.sum(np.abs(followed) ** 2) / np.sum(np.abs(probe.astype(complex)) ** 2)
    notes.append(
        f"The probe went from {shape} to {framing.shape} with the frames, and keeps {kept:.0%} "
        "of its power. Positions in pixels count those of the probe as it was given."
    )
    return followed, scale[::-1] if spec.swap_axes else scale
