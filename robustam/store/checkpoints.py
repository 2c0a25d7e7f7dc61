"""A solver's checkpoint as a bundle."""

from typing import Any

from robustam.store.content import Content
from robustam.store.results import read_bundle
from solvers.runtime.arrays import Array
from solvers.runtime.monitor import Checkpoint

_STATE = "state/"


def checkpoint_bundle(checkpoint: Checkpoint) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = {
        "estimates": checkpoint.estimates,
        "probe": checkpoint.probe,
        "coverage": checkpoint.coverage,
        **{_STATE + name: values for name, values in checkpoint.state.items()},
    }
    summary = {"trace": checkpoint.trace, "shape": checkpoint.shape and list(checkpoint.shape)}
    return summary, {name: values for name, values in arrays.items() if values is not None}


def read_checkpoint(content: Content) -> Checkpoint:
    summary, saved = read_bundle(content, None)
    arrays = {name: values.copy() for name, values in saved.items()}  # a solver writes to them
    state = {name.removeprefix(_STATE): arrays[name] for name in arrays if name.startswith(_STATE)}
    return Checkpoint(
        arrays["estimates"],
        arrays.get("probe"),
        summary["trace"],
        state,
        tuple(shape) if (shape := summary.get("shape")) else None,
        arrays.get("coverage"),
    )
