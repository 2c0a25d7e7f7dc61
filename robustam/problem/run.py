"""Solves a prepared problem, and puts the answer in the user's terms."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from robustam.problem.prepare import Prepared
from robustam.result.record import Result
from solvers.imaging.instrument import Picture
from solvers.operators.ptychography import PROBE_AMBIGUITY
from solvers.runtime.monitor import Checkpoint, Observer, joined_traces
from solvers.runtime.report import RESIDUAL_EDGES, VERDICTS
from solvers.solve import (
    FinishedShares,
    ImagingProblem,
    ImagingSolution,
    Problem,
    Solution,
    solve,
    solve_imaging,
    solve_shares,
)

_MOST_NAMED = 20


def run_shares(
    prepared: Prepared, chosen: range, observer: Observer, seconds_spent: float
) -> FinishedShares:
    problem = _with_time_left(prepared, seconds_spent)
    assert isinstance(problem, ImagingProblem)
    return solve_shares(problem, chosen, observer)


def run_part(
    prepared: Prepared,
    rows: slice,
    observer: Observer | None = None,
    resume: Checkpoint | None = None,
    seconds_spent: float = 0,
    shares: Sequence[FinishedShares] = (),
) -> Result:
    problem, time_limit = (
        _with_time_left(prepared, seconds_spent),
        prepared.problem.options.time_limit,
    )
    solution: Solution | ImagingSolution
    if isinstance(problem, ImagingProblem):
        solution = solve_imaging(problem, observer, resume, shares)
        fields = _of_picture(solution.picture, prepared)
    else:
        solution = solve(problem := problem.rows(rows), observer, resume)
        fields = _of_solution(solution, problem, prepared)
    notes = prepared.notes + fields.pop("notes")
    if solution.timed_out and observer and observer.wants_stop():
        notes.append("The solve was stopped on request. This is the best estimate so far.")
    elif solution.timed_out:
        notes.append(
            f"The time limit of {time_limit:g} s ended the solve. This is the best estimate so far."
        )
    histogram = {
        "log10_edges": RESIDUAL_EDGES.tolist(),
        "counts": fields.pop("residual_counts").astype(int).tolist(),
    }
    return Result(
        trace=solution.trace,
        warnings=notes,
        solve_seconds=solution.seconds,
        residual_histogram=histogram,
        versions=_versions(),
        **fields,
    )


def _with_time_left(prepared: Prepared, seconds_spent: float) -> Problem | ImagingProblem:
    options = prepared.problem.options
    left = options.time_limit - seconds_spent
    return replace(prepared.problem, options=replace(options, time_limit=left))


def _of_solution(solution: Solution, problem: Problem, prepared: Prepared) -> dict[str, Any]:
    reports = [vars(report) for report in solution.reports]
    is_batch, fits_probe = prepared.arrangement.batch_axis is not None, problem.probe != "known"
    return _worst(reports) | {
        "estimate": solution.estimates if is_batch else solution.estimates[0],
        "outliers": prepared.arrangement.restored(solution.outliers),
        "probe": getattr(solution.operator, "probe", None) if fits_probe else None,
        "coverage": _coverage(solution.operator),
        "notes": solution.notes + [PROBE_AMBIGUITY] * fits_probe,
        "left_out": int(np.count_nonzero(~np.isfinite(problem.amplitudes))),
        "residual_counts": solution.residual_counts,
        "problems": reports if is_batch else None,
        "pixel_size": prepared.pixel_size,
    }


def _of_picture(picture: Picture, prepared: Prepared) -> dict[str, Any]:
    pixel_size, resolution = picture.pixel_size or prepared.pixel_size, None
    if picture.resolution:
        metres = pixel_size and picture.resolution * max(pixel_size)
        resolution = {"pixels": picture.resolution, "metres": metres}
    is_batch = prepared.arrangement.batch_axis is not None
    return {
        **vars(picture.report),
        **picture.arrays,
        **picture.figures,
        "estimate": picture.estimate[None] if is_batch else picture.estimate,
        "outliers": prepared.arrangement.restored(picture.outliers.reshape(1, -1)),
        "notes": picture.notes,
        "left_out": picture.left_out,
        "residual_counts": picture.residual_counts,
        "problems": [vars(picture.report)] if is_batch else None,
        "pixel_size": pixel_size,
        "explained": picture.explained,
        "resolution": resolution,
    }


def finished(parts: Sequence[Result], batch_axis: int | None) -> Result:
    """The parts of a job as one result, with its verdict put into words."""
    result = parts[0] if len(parts) == 1 else _joined(parts, batch_axis or 0)
    warnings = list(result.warnings)
    if result.bad_frames:
        warnings.append(f"These frames are empty or mostly outliers: {_some(result.bad_frames)}.")
    if result.advice:
        failed = [i for i, report in enumerate(result.problems or []) if report["advice"]]
        which = "The result is unreliable"
        if failed:
            verb, noun = ("is", "number") if len(failed) == 1 else ("are", "numbers")
            share = f"{len(failed)} of {len(result.problems or [])} problems"
            which = f"{share} {verb} unreliable: {noun} {_some(failed)}, counted from 0"
        warnings.append(f"{which}. {result.advice}")
    return replace(result, warnings=warnings)


def _joined(parts: Sequence[Result], batch_axis: int) -> Result:
    reports = [report for part in parts for report in part.problems or []]
    counts = np.sum([part.residual_histogram["counts"] for part in parts], axis=0)
    return replace(
        parts[0],
        estimate=np.concatenate([part.estimate for part in parts]),
        outliers=np.concatenate([part.outliers for part in parts], axis=batch_axis),
        trace=joined_traces([part.trace for part in parts]),
        warnings=list(dict.fromkeys(warning for part in parts for warning in part.warnings)),
        solve_seconds=sum(part.solve_seconds for part in parts),
        left_out=sum(part.left_out for part in parts),
        residual_histogram=parts[0].residual_histogram | {"counts": counts.tolist()},
        problems=reports,
        **_worst(reports),
    )


def _worst(reports: list[dict[str, Any]]) -> dict[str, Any]:
    """A batch gives its worst verdict and error, and its mean outlier fraction and noise."""
    worst = max(reports, key=lambda report: VERDICTS.index(report["verdict"]))
    return worst | {
        "converged": all(report["converged"] for report in reports),
        "expected_error": max(report["expected_error"] for report in reports),
        "bad_frames": sorted({frame for report in reports for frame in report["bad_frames"]}),
        **{
            name: sum(report[name] for report in reports) / len(reports)
            for name in ("outlier_fraction", "noise_level")
        },
    }


def _coverage(operator: Any) -> Any:
    if not hasattr(operator, "positions"):
        return None
    return (
        (operator.coverage / operator.coverage.max())
        .reshape(operator.signal_shape)
        .astype(np.float32)
    )


def _some(numbers: list[int]) -> str:
    more = f" and {len(numbers) - _MOST_NAMED} more" if len(numbers) > _MOST_NAMED else ""
    return ", ".join(map(str, numbers[:_MOST_NAMED])) + more


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("robustam", "numpy", "scipy", "numba")}
