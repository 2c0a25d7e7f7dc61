"""Traces: lists with an entry for each iteration."""

import math
from typing import Any

Trace = list[dict[str, Any]]


def trace_columns(trace: Trace) -> dict[str, list[Any]]:
    """NaN stands for a figure that an entry lacks."""
    usual = ("iteration", "objective", "step", "inner_iterations", "seconds")
    names = dict.fromkeys(name for entry in trace for name in entry) or usual
    return {name: [entry.get(name, math.nan) for entry in trace] for name in names}
