"""Types for fields that take a bare number in their base unit, or text such as "3.65 mm"."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, GetCoreSchemaHandler, GetJsonSchemaHandler

from robustam.schema.units import ANGLE, ENERGY, LENGTH, VOLTAGE, Dimension, symbol


@dataclass(frozen=True, eq=False)
class WithUnits:
    """Annotates a number, or a list of numbers. The field's value is always in the base unit."""

    dimension: Dimension

    def converted(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self.dimension.parse(v) if isinstance(v, str) else v for v in value]
        return self.dimension.parse(value) if isinstance(value, str) else value

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return BeforeValidator(self.converted).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> Any:
        plain = handler(core)
        forms = plain.get("anyOf", [plain])
        text = {"type": "string", "description": f"With {', '.join(self.dimension.units)}."}
        lists = [
            {key: form[key] for key in ("type", "minItems", "maxItems") if key in form}
            | {"items": {"anyOf": [{"type": "number"}, text]}}
            for form in forms
            if form.get("type") == "array"
        ]
        return {"anyOf": [*forms, text, *lists]}


_Metres = Annotated[float, Field(ge=1e-15, le=1e15, description="In metres.")]
_SignedMetres = Annotated[float, Field(ge=-1e15, le=1e15)]
_Positive = Annotated[float, Field(ge=1e-30, le=1e15)]

Length = Annotated[_Metres, WithUnits(LENGTH)]
#: One for both axes, or (row, column).
Lengths = Annotated[_Metres | tuple[_Metres, _Metres], WithUnits(LENGTH)]
Distance = Annotated[_SignedMetres, WithUnits(LENGTH)]
Distances = Annotated[
    _SignedMetres | Annotated[list[_SignedMetres], Field(min_length=1, max_length=10_000)],
    WithUnits(LENGTH),
]
Energy = Annotated[_Positive, WithUnits(ENERGY)]
Voltage = Annotated[_Positive, WithUnits(VOLTAGE)]
Angle = Annotated[_Positive, WithUnits(ANGLE)]
Turn = Annotated[Annotated[float, Field(ge=-7, le=7, description="In radians.")], WithUnits(ANGLE)]
Offset = Annotated[tuple[_SignedMetres, _SignedMetres], WithUnits(LENGTH)]


def _unit_name(value: Any) -> Any:
    name = symbol(value[:40]) if isinstance(value, str) else value
    return "angstrom" if name == "A" else name


PositionsUnit = Annotated[
    Literal["pixel", "m", "cm", "mm", "um", "nm", "angstrom", "pm"], BeforeValidator(_unit_name)
]
