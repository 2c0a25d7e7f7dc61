"""What some benchmarks need and a clone lacks. It is looked for in `shared`, beside the clone."""

import bz2
import importlib.util
import io
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from solvers.runtime.arrays import Array

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(name: str) -> Path:
    if not (path := SHARED / name).exists():
        sys.exit(f"This needs {path}. docs/benchmarks.md says where the data are published.")
    return path


def yardstick() -> ModuleType:
    """Simulated scans that share no code with robustam."""
    spec = importlib.util.spec_from_file_location("yardstick", shared_file("scans.py"))
    assert spec
    assert spec.loader
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def yardstick_request(data: dict[str, Array], is_blind: bool = False) -> dict[str, Any]:
    operator: dict[str, Any] = {"type": "ptychography", "positions": data["positions"]}
    if not is_blind:
        operator |= {"probe": data["guess"], "refine_probe": True}
    return {"operator": operator, "intensities": data["counts"]}


def far_field_star() -> tuple[Array, Array, Array]:
    """Its counts, with the zero frequency in the corner, its positions and a guess at its probe."""
    packed = shared_file("data/imaging/siemens-star-small.npz.bz2").read_bytes()
    with np.load(io.BytesIO(bz2.decompress(packed))) as file:
        return np.squeeze(file["data"]), np.squeeze(file["scan"]), np.squeeze(file["probe"])
