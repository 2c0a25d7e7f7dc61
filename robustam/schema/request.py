"""The body of POST /recover. Arrays pass through unread: pydantic would be far too slow."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import (
    BaseModel,
    Field,
)

from robustam.schema.fields import ArrayValue, Seed, Side, Span, Strict
from robustam.schema.models import (
    CodedDiffraction,
    FourierPtychography,
    Hadamard,
    Matrix,
    Ptychography,
    Pupil,
    SinglePattern,
)

MASK_MEND = (
    'A detector\'s mask is "bad_pixels" (true where bad) or "good_pixels". The operator\'s "masks" '
    "are those of coded diffraction."
)
MEASURED_FIELDS = ("amplitudes", "intensities")
TOP_ARRAY_FIELDS = (
    *MEASURED_FIELDS,
    "bad_pixels",
    "good_pixels",
    "dark",
    "flat",
    "initial_estimate",
    "reference",
    "support",
)
#: The array fields of the operators, and the type of operator that each implies.
OPERATOR_ARRAY_FIELDS = {
    "matrix": "matrix",
    "phases": "matrix",
    "signs": "hadamard",
    "masks": "coded-diffraction",
    "probe": "ptychography",
    "positions": "ptychography",
    "illumination": "fourier-ptychography",
    "pupil": "fourier-ptychography",
}


class SolverOptions(Strict):
    method: Literal["robust-am", "median-rwf", "prox-linear", "robust-phasemax"] = "robust-am"
    inner_solver: Literal["admm-lad", "admm-lp", "subgradient", "lp"] = "admm-lad"
    initializer: Literal["auto", "median-spectral", "duchi-ruan", "flat"] = "auto"
    refine: bool = Field(
        default=True, description="False: no screening, weights, restarts or final fit."
    )
    tolerance: float = Field(default=1e-7, ge=0, lt=1)
    inner_tolerance: float | None = Field(
        default=None, gt=0, lt=1, description="Solve every subproblem to this accuracy."
    )
    max_iterations: int = Field(default=1000, ge=1, le=1_000_000_000)
    time_limit: float = Field(default=600, gt=0, le=1e7, description="In seconds.")
    seed: Seed = 0


class Crop(Strict):
    """Half-open ranges of each frame."""

    rows: Span
    columns: Span


class RecoverRequest(Strict):
    operator: Annotated[
        Matrix
        | Hadamard
        | CodedDiffraction
        | Ptychography
        | FourierPtychography
        | SinglePattern
        | Pupil,
        Field(discriminator="type"),
    ]
    amplitudes: ArrayValue = None
    intensities: ArrayValue = None
    bad_pixels: ArrayValue = None
    good_pixels: ArrayValue = None
    dark: ArrayValue = None
    flat: ArrayValue = None
    saturation: float | None = Field(
        default=None, gt=0, description="Raw values from here up are clipped."
    )
    crop: Crop | None = None
    bin: Side | tuple[Side, Side] | None = Field(
        default=None, description="Sum the intensities in blocks of pixels, after `crop`."
    )
    ignore: list[Literal["dark", "flat", "mask", "saturation", "probe", "pupil"]] | None = Field(
        default=None, max_length=6, description="What not to take from the measurements' file."
    )
    batch_axis: int | None = Field(default=None, ge=-8, le=8)
    frame_axis: Literal[0, -1, 2] | None = Field(
        default=None, description="Of 3-D stacks of frames or masks."
    )
    signal: Literal["real", "complex"] | None = None
    initial_estimate: ArrayValue = None
    reference: ArrayValue = None
    support: ArrayValue = None
    nonnegative: bool = Field(default=False, description="The signal is real and at least zero.")
    options: SolverOptions = SolverOptions()
    label: str | None = Field(default=None, max_length=200)
    open: bool | None = Field(default=None, description="More frames of this scan will follow.")

    def array_fields(self) -> Iterator[tuple[BaseModel, str]]:
        """The array fields that are set, each with the model that holds it."""
        for holder, names in ((self.operator, OPERATOR_ARRAY_FIELDS), (self, TOP_ARRAY_FIELDS)):
            yield from ((holder, n) for n in names if vars(holder).get(n) is not None)


def field_path(name: str) -> str:
    return f"operator.{name}" if name in OPERATOR_ARRAY_FIELDS else name
