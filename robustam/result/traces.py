"""Traces: lists with an entry for each iteration."""

import math
from typing import Any

Trace = list[dict[str, Any]]


def joined_traces(traces: list[Trace]) -> Trace:
    """The traces of a batch's parts, as if they had run one after another."""
    joined: Trace = []
    for trace in traces:
        offsets = {name: joined[-1][name] for name in ("iteration", "seconds") if joined}
        joined += [
            entry | {name: entry[name] + by for name, by in offsets.items()} for entry in trace
        ]
    return joined


def trace_columns(trace: Trace) -> dict[str, list[Any]]:
    """NaN stands for a figure that an entry lacks."""
    usual = ("iteration", "objective", "step", "inner_iterations", "seconds")
    names = dict.fromkeys(name for entry in trace for name in entry) or usual
    return {name: [entry.get(name, math.nan) for entry in trace] for name in names}
