"""What a model tells the command line. Nothing here, or in a model's module, may import NumPy
or the schema at its top: --help would be slow."""

import argparse
import json
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from robustam.errors import InputError

Fields = dict[str, Any]


class Flag:
    """`--name`, which fills the field `to`: by default that of its own name.

    `to` is a dotted path, from the operator for a model's flag. `convert` takes what argparse
    gives, and `parsing` are argparse's keywords.
    """

    def __init__(
        self,
        name: str,
        help: str,
        to: str | None = None,
        convert: Callable[[Any], Any] | None = None,
        **parsing: Any,
    ) -> None:
        self.name, self.help, self.convert, self.parsing = name, help, convert, parsing
        self.to = to or name

    @property
    def text(self) -> str:
        return f"--{self.name.replace('_', '-')}"

    def add_to(self, add_argument: Callable[..., Any]) -> None:
        shown = "" if self.parsing.get("default") is None else " (default: %(default)s)"
        add_argument(self.text, help=self.help + shown, **{"default": None} | self.parsing)

    def is_given(self, options: argparse.Namespace) -> bool:
        return vars(options).get(self.name) is not None

    def fill(self, fields: Fields, value: Any) -> None:
        from robustam.calls.call import File

        *way, name = self.to.split(".")
        for step in way:
            if not isinstance(fields.get(step), dict):
                fields[step] = {}
            fields = fields[step]
        value = self.convert(value) if self.convert else value
        if isinstance(value, File) and isinstance(stated := fields.get(name), dict):
            reading = {key: how for key, how in stated.items() if key not in ("part", "id")}
            value.reading = reading | value.reading
        fields[name] = value


def files(texts: list[str]) -> Any:
    from robustam.calls.call import File

    return File.named(texts)


def file_flag(name: str, help: str, to: str | None = None) -> Flag:
    return Flag(name, help, to, files, nargs="+", metavar="FILE")


def one_or_several(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values


def quantities(words: list[str]) -> list[str]:
    """So that `2 m 3 m` needs no quotes."""
    return re.split(r"\s+(?=[-+.\d])", " ".join(words).strip())


def quantities_flag(name: str, help: str, to: str | None = None) -> Flag:
    """One value or several, each with or without its unit."""
    return Flag(name, help, to, lambda words: one_or_several(quantities(words)), nargs="+")


@dataclass(frozen=True)
class Simulation:
    """`robustam simulate NAME [OUTPUT]`. Every one also has --seed."""

    flags: Sequence[Flag]
    #: Writes `options.output`, and returns the arguments of `robustam recover` that solve it.
    write: Callable[[argparse.Namespace], list[str]]
    #: The file or folder that is written unless another is named.
    output: str


@dataclass(frozen=True)
class Model:
    #: As in `robustam recover --model NAME` and `robustam simulate NAME`.
    name: str
    #: The operator's "type" in a request.
    type: str
    summary: str
    #: Arguments of `robustam recover`, for the help.
    example: str
    flags: Sequence[Flag]
    simulation: Simulation | None = None
    #: Called with the operator before the flags fill it, for what one flag implies for another.
    prepare: Callable[[argparse.Namespace, Fields], None] = lambda options, operator: None


def fill(fields: Fields, flags: Iterable[Flag], options: argparse.Namespace) -> None:
    for flag in flags:
        if flag.is_given(options):
            flag.fill(fields, getattr(options, flag.name))


def check_ranges(options: argparse.Namespace, **ranges: tuple[float, float]) -> None:
    for name, (least, most) in ranges.items():
        given = getattr(options, name)
        for value in given if isinstance(given, list) else [given]:
            if value is not None and not least <= value <= most:
                mend = f"Give a value from {least:g} to {most:g}."
                raise InputError(f"--{name.replace('_', '-')}", f"{value:g} is out of range.", mend)


def write_request(request: Fields, folder: Path) -> list[str]:
    """A folder with a .npy file for each array, and request.json, which names them."""
    import numpy as np

    folder.mkdir(parents=True, exist_ok=True)
    for holder in (request["operator"], request):
        for name, value in holder.items():
            if isinstance(value, np.ndarray):
                np.save(folder / f"{name}.npy", value)
                holder[name] = f"{name}.npy"
    (path := folder / "request.json").write_text(json.dumps(request, indent=2) + "\n")
    return ["--request", str(path)]


def recover_command(words: list[str]) -> str:
    return shlex.join(["robustam", "recover", *words])
