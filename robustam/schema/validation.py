"""From pydantic's faults to errors that name the field and the mend."""

import difflib
from typing import Any, TypeVar

from pydantic import (
    BaseModel,
    ValidationError,
)

from robustam.errors import InputError
from robustam.schema.fields import (
    PartReference,
)
from robustam.schema.models import (
    CodedDiffraction,
    FarField,
    FourierPtychography,
    Hadamard,
    LedArray,
    Matrix,
    NearField,
    Ptychography,
    Pupil,
    Raster,
    SinglePattern,
)
from robustam.schema.request import (
    MASK_MEND,
    RecoverRequest,
    SolverOptions,
)

Model = TypeVar("Model", bound=BaseModel)
_MODELS = (RecoverRequest, SolverOptions, Matrix, Hadamard, CodedDiffraction, Ptychography)
_ALL_FIELDS = {
    name
    for model in (
        *_MODELS,
        FourierPtychography,
        LedArray,
        SinglePattern,
        Pupil,
        NearField,
        FarField,
        Raster,
        PartReference,
    )
    for name in model.model_fields
}


def validated(model: type[Model], value: Any, where: str = "") -> Model:
    """Validate, and report faults without echoing the input, which may be huge or hold NaN."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        faults = error.errors(include_input=False, include_url=False)
    # An unknown field is usually the reason for a missing one, so it comes first.
    first, *others = sorted(faults, key=lambda fault: fault["type"] != "extra_forbidden")[:4]
    cause, mend = (
        f"{first['msg'][:300].removeprefix('Value error, ')}.",
        "Correct it; /docs lists every field.",
    )
    if first["type"] == "union_tag_not_found":
        cause, mend = (
            'Its "type" is missing.',
            "Give matrix, hadamard, coded-diffraction, ptychography, "
            "fourier-ptychography, single-pattern or pupil.",
        )
    if first["type"] == "extra_forbidden":
        name = str(first["loc"][-1])[:100]
        cause = "This field is unknown here."
        if name in SolverOptions.model_fields:
            mend = 'It belongs inside "options".'
        elif name == "mask":
            mend = MASK_MEND
        elif close := difflib.get_close_matches(name, _ALL_FIELDS - {name}, 1):
            mend = f'Did you mean "{close[0]}"?'
    cause += "".join(f" Also {_path(where, f['loc'])}: {f['msg'][:300]}." for f in others)
    raise InputError(_path(where, first["loc"]), cause, mend)


def _path(where: str, location: tuple[int | str, ...]) -> str:
    """Without the names that pydantic inserts for the branches of a union."""
    tags = ("operator", "propagation")
    steps = [
        str(step)[:100]
        for index, step in enumerate(location)
        if not (index and location[index - 1] in tags)
        and "[" not in str(step)
        and "constrained" not in str(step)
    ]
    return ".".join(filter(None, [where, *steps])) or "request"
