"""Traces: lists with an entry for each iteration."""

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
    names = trace[0] if trace else ("iteration", "objective", "step", "inner_iterations", "seconds")
    return {name: [entry[name] for entry in trace] for name in names}
