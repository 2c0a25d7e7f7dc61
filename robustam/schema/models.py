"""The `operator` of a request, for each measurement model."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    model_validator,
)

from robustam.schema.fields import ArrayValue, Column, Seed, Shape, Side, Step, Strict
from robustam.schema.quantities import (
    Angle,
    Distance,
    Distances,
    Energy,
    Length,
    Lengths,
    Offset,
    PositionsUnit,
    Turn,
    Voltage,
    WithUnits,
)
from robustam.schema.units import LENGTH

Aspect = Literal["orientation", "centered", "propagation", "focus_distance"]

MOST_MODES = 16


class Beam(Strict):
    wavelength: Length | None = None
    energy: Energy | None = Field(default=None, description="Of a photon, in eV.")
    voltage: Voltage | None = Field(default=None, description="For electrons, in volts.")

    @model_validator(mode="after")
    def _has_one_wavelength(self) -> Self:
        if sum(value is not None for value in (self.wavelength, self.energy, self.voltage)) > 1:
            raise ValueError("give only one of wavelength, energy and voltage")
        return self


class FarField(Beam):
    """The geometry gives the estimate its pixel size. The file supplies what is left out."""

    type: Literal["far-field"]
    centered: bool = Field(default=True, description="Zero frequency at the centre, not at [0, 0].")
    oversampling: float = Field(
        default=1, ge=1, le=64, description="Detector side over window side."
    )
    distance: Length | None = Field(default=None, description="Sample to detector.")
    pixel_size: Lengths | None = Field(default=None, description="The detector's, before `bin`.")
    angular_pixel_size: Angle | None = Field(
        default=None, description="In radians, in place of distance and pixel_size."
    )


class NearField(Beam):
    """The file supplies what is left out."""

    type: Literal["fresnel", "angular-spectrum"]
    pixel_size: Lengths | None = Field(default=None, description="Before `bin`.")
    distance: Distances | None = None
    focus_distance: Length | None = Field(
        default=None,
        description="Focus to sample. With it, pixel_size and distance are the detector's.",
    )


def _far_field_by_default(value: Any) -> Any:
    return {"type": "far-field"} | value if isinstance(value, dict) else value


Propagation = Annotated[
    FarField | NearField, Field(discriminator="type"), BeforeValidator(_far_field_by_default)
]


class Matrix(Strict):
    """b = |A x|, with the rows as given."""

    type: Literal["matrix"]
    matrix: ArrayValue = None
    phases: ArrayValue = None
    shape: Shape | None = None


class Hadamard(Strict):
    """Block j is |H (signs[j] * x)| / sqrt(n)."""

    type: Literal["hadamard"]
    shape: Shape | None = None
    signs: ArrayValue = None
    modulations: Side | None = None
    seed: Seed | None = None
    ordering: Literal["natural", "sequency", "dyadic"] = "natural"
    order: Literal["row-major", "column-major"] = "row-major"


class CodedDiffraction(Strict):
    """b[k] = |propagate(masks[k] * x)|."""

    type: Literal["coded-diffraction"]
    masks: ArrayValue = None
    shape: Shape | None = None
    propagation: Propagation = FarField(type="far-field")
    edges: Literal["auto", "open", "periodic"] = Field(
        default="auto", description="Of a focus series: open where the sample goes on beyond them."
    )
    refine_positions: bool = Field(default=True, description="Of a focus series: its drift.")
    refine_distances: bool = Field(default=True, description="Of a focus series.")


class Pupil(Beam):
    """b[j] = |ifft2(x * exp(2 pi i defocus[j] sqrt((index / wavelength)^2 - f^2)))|, centred."""

    type: Literal["pupil"]
    numerical_aperture: float = Field(gt=0, le=4)
    refractive_index: float = Field(default=1, ge=0.5, le=5, description="Of the immersion.")
    pixel_size: Lengths = Field(description="On the sample, before `bin`.")
    defocus: Distances | None = Field(default=None, description="One for each frame.")
    defocus_step: Distance | None = Field(
        default=None, description="In place of defocus, between evenly spaced planes."
    )
    refine_positions: bool = Field(default=True, description="The drift of each frame.")
    refine_distances: bool = Field(default=True, description="The defocus of each frame.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if not (self.wavelength or self.energy or self.voltage):
            raise ValueError("give the wavelength")
        if (self.defocus is None) == (self.defocus_step is None):
            raise ValueError("give one of defocus and defocus_step")
        if self.numerical_aperture > self.refractive_index:
            raise ValueError("numerical_aperture exceeds refractive_index: give the immersion's")
        return self


class Raster(Strict):
    """Positions on a grid, visited row by row."""

    shape: tuple[Side, Side] | None = Field(
        default=None, description="By default, the two scan axes of the frames."
    )
    step: Annotated[Step | tuple[Step, Step], WithUnits(LENGTH)]
    unit: PositionsUnit | None = Field(
        default=None, description="Of a bare step. By default, positions_unit."
    )
    snake: bool = Field(default=False, description="Every second row runs backwards.")

    @model_validator(mode="before")
    @classmethod
    def _with_unit_of_step(cls, value: Any) -> Any:
        """A step with a unit becomes a number of metres."""
        step = value.get("step") if isinstance(value, dict) else None
        steps = step if isinstance(step, list | tuple) else [step]
        has_unit = [isinstance(one, str) and one.strip()[-1:].isalpha() for one in steps]
        if any(has_unit) and not all(has_unit):
            raise ValueError("give a unit with both steps, or with neither")
        return value | {"unit": "m"} if any(has_unit) else value


class Ptychography(Strict):
    """b[j] = |propagate(probe * the window of x at positions[j])|."""

    type: Literal["ptychography"]
    probe: ArrayValue = None
    positions: ArrayValue = None
    positions_unit: PositionsUnit | None = Field(
        default=None, description="By default what their file says, or else pixel."
    )
    position_columns: tuple[Column, Column] | None = Field(
        default=None, description="Those with the row and the column: names, or numbers from 0."
    )
    raster: Raster | None = Field(default=None, description="In place of positions.")
    refine_probe: bool | None = Field(
        default=None, description="By default, only where no probe is given."
    )
    shape: Shape | None = None
    propagation: Propagation = FarField(type="far-field")
    swap_axes: bool = False
    flip_rows: bool = False
    flip_columns: bool = False
    modes: Literal["auto"] | Annotated[int, Field(ge=1, le=MOST_MODES)] = Field(
        default="auto", description="Incoherent modes of a probe that is refined."
    )
    refine_positions: bool = True
    find: list[Aspect] | None = Field(
        default=None,
        max_length=4,
        description="What the data may overrule. By default, whatever the request leaves out.",
    )

    @model_validator(mode="before")
    @classmethod
    def _finding_what_is_left_out(cls, value: Any) -> Any:
        """Stored requests are complete with their defaults, so this is settled on arrival."""
        if not isinstance(value, dict) or value.get("find") is not None:
            return value
        given = value.get("propagation") if isinstance(value.get("propagation"), dict) else {}
        said = {name for part in (value, given or {}) for name in part if part[name] is not None}
        is_said = {
            "orientation": said & {"swap_axes", "flip_rows", "flip_columns"},
            "centered": "centered" in said,
            "propagation": (given or {}).keys() & {"type", "centered", "oversampling"},
            "focus_distance": "focus_distance" in said,
        }
        return value | {"find": [aspect for aspect, says in is_said.items() if not says]}


class SinglePattern(Strict):
    """b = |fftn(x)|, in two or three dimensions, for an x that is zero in most of its field."""

    type: Literal["single-pattern"]
    propagation: Propagation = FarField(type="far-field")
    support_radius: float | None = Field(
        default=None, ge=1, le=1e9, description="In place of a support: a central disc or ball."
    )


class LedRing(Strict):
    count: Annotated[int, Field(ge=1, le=10_000)]
    radius: Annotated[Distance, Field(ge=0)]
    start: Turn = Field(default=0, description="Its first LED's angle, from +column towards +row.")


class LedArray(Strict):
    """A grid or rings under the sample, with the rows and columns of the frames."""

    distance: Length = Field(description="Through the air, up to any slide.")
    count: Side | tuple[Side, Side] | None = Field(
        default=None, description="Along a grid's sides."
    )
    pitch: Lengths | None = None
    order: Literal["raster", "snake", "spiral"] = Field(
        default="raster", description="A spiral begins +column, +row, -column, -column."
    )
    radius: Length | None = Field(default=None, description="Of the part of a grid that is lit.")
    rings: list[LedRing] | None = Field(default=None, min_length=1, max_length=100)
    offset: Offset | None = Field(
        default=None, description="Of its middle, from under the frames'."
    )
    rotation: Turn = Field(default=0, description="From +column towards +row.")
    slide_thickness: Annotated[Distance, Field(ge=0)] = 0
    slide_index: float = Field(default=1.52, ge=1, le=5)

    @model_validator(mode="after")
    def _is_grid_or_rings(self) -> Self:
        if (
            (self.count or self.pitch or self.radius)
            if self.rings
            else not (self.count and self.pitch)
        ):
            raise ValueError("give the count and pitch of a grid, or else rings")
        return self


class FourierPtychography(Strict):
    """Frame j holds the frequencies within numerical_aperture / wavelength of illumination[j] /
    wavelength. The file supplies what is left out."""

    type: Literal["fourier-ptychography"]
    wavelength: Length | None = None
    numerical_aperture: float | None = Field(default=None, ge=1e-6, le=4)
    pixel_size: Lengths | None = Field(
        default=None, description="On the sample, or with magnification the camera's. Before `bin`."
    )
    magnification: float | None = Field(default=None, ge=1e-6, le=1e9)
    illumination: ArrayValue = None
    leds: LedArray | None = Field(default=None, description="In place of illumination.")
    led_distance: Length | None = Field(
        default=None, description="With illumination, it gives each tile its own angles."
    )
    swap_axes: bool = False
    flip_rows: bool = False
    flip_columns: bool = False
    refine_illumination: bool = True
    upsampling: int | None = Field(
        default=None, ge=1, le=32, description="By default, the least that holds what was measured."
    )
    defocus: Distance | None = Field(default=None, description="To start from.")
    pupil: ArrayValue = None
    refine_pupil: bool = True
    tile_size: int | None = Field(default=None, ge=48, le=1 << 16, description="In frame pixels.")
