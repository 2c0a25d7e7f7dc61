"""A wide field in tiles, in each of which the light has one direction and the lens one pupil."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from solvers.imaging.fourier.advice import TOO_DIM
from solvers.imaging.fourier.seams import OVERLAP, Tile, joined, scaled
from solvers.imaging.frames import kept_fits
from solvers.imaging.instrument import Picture, Share
from solvers.runtime.arrays import Array
from solvers.runtime.report import Report

_USUAL_SIDE, _WIDEST_WHOLE = 128, 200


def tiling(shape: Sequence[int], side: int | None) -> list[Tile]:
    """Row by row, all of one size, which is at most `side`."""
    spans = []
    for length in shape:
        most = side or (_USUAL_SIDE if length > _WIDEST_WHOLE else length)
        count = 1 if length <= most else math.ceil((length - OVERLAP) / (most - OVERLAP))
        own = math.ceil((length + (count - 1) * OVERLAP) / count)
        firsts = np.linspace(0, length - own, count).round().astype(int).tolist()
        spans.append([slice(first, first + own) for first in firsts])
    return list(itertools.product(*spans))


def share_of(picture: Picture, whole_pixels: int) -> Share:
    fits, count = picture.arrays.pop("fitted_frames"), len(picture.outliers)
    if len(fits) == count:  # or else those that the whole field keeps may not be among them
        picture.arrays["fitted_frames"] = fits[kept_fits(count, whole_pixels)]
    plain = ("left_out", "explained", "resolution", "pixel_size", "figures", "notes")
    summary = {name: getattr(picture, name) for name in plain} | {"report": vars(picture.report)}
    is_complex = picture.estimate.dtype.kind == "c"
    return picture.arrays | {
        "estimate": picture.estimate.astype(np.complex64 if is_complex else np.float32),
        "outliers": np.packbits(picture.outliers, axis=-1),
        "residual_counts": picture.residual_counts,
        "summary": np.frombuffer(json.dumps(summary).encode(), np.uint8),
    }


def stitched(shares: Sequence[Share], tiles: list[Tile], factor: int) -> Picture:
    """What belongs to the microscope is given as the best tile near the middle found it."""
    summaries = [json.loads(share["summary"].tobytes()) for share in shares]
    reports = [Report(**summary["report"]) for summary in summaries]
    shape = tuple(span.stop for span in tiles[-1])
    is_trusted = np.array([report.advice is None for report in reports])
    offsets = np.array([[span.start + span.stop for span in tile] for tile in tiles]) - shape
    middle = int(np.lexsort([np.linalg.norm(offsets, axis=1), ~is_trusted])[0])
    good = np.flatnonzero(is_trusted) if is_trusted.any() else np.arange(len(tiles))
    outliers = np.zeros((len(shares[0]["outliers"]), *shape), bool)
    background, defects = np.zeros(shape), np.zeros(shape, bool)
    coverage = np.ones(np.multiply(shape, factor), np.float32)
    fits = {}
    if all("fitted_frames" in share for share in shares):
        first = shares[0]["fitted_frames"]
        fits["fitted_frames"] = np.zeros((len(first), *shape), first.dtype)
    for share, tile, trusted in zip(shares, tiles, is_trusted, strict=True):
        for name, whole in fits.items():
            whole[:, *tile] = share[name]
        outliers[:, *tile] = np.unpackbits(share["outliers"], -1, tile[1].stop - tile[1].start)
        background[tile], defects[tile] = share["background"], share["detector_defects"]
        coverage[scaled(tile, factor)] *= trusted

    def typical(name: str) -> Any:
        values = [summaries[index][name] for index in good if summaries[index][name] is not None]
        return float(np.median(values)) if values else None

    own, kept = summaries[middle], ("pupil", "illumination", "frame_scales", "resolution_curve")
    own["figures"]["found"]["tiles"] = [
        {"rows": [tile[0].start, tile[0].stop], "columns": [tile[1].start, tile[1].stop]}
        | {"verdict": summary["report"]["verdict"], "explained": summary["explained"]}
        | {"defocus": summary["figures"]["found"]["defocus"]}
        for tile, summary in zip(tiles, summaries, strict=True)
    ]
    report, notes = _report(reports, good), own["notes"]
    if not report.advice and not is_trusted.all():
        notes.append(
            f"{np.count_nonzero(~is_trusted)} of {len(tiles)} tiles show little but noise, as "
            "where there is no sample. Their coverage is 0."
        )
    covered = sum((rows.stop - rows.start) * (across.stop - across.start) for rows, across in tiles)
    return Picture(
        joined([s["estimate"] for s in shares], tiles, factor, np.array(own["pixel_size"])),
        report,
        outliers,
        np.sum([share["residual_counts"] for share in shares], axis=0),
        round(sum(summary["left_out"] for summary in summaries) * math.prod(shape) / covered),
        typical("explained"),
        typical("resolution"),
        own["pixel_size"],
        {name: shares[middle][name] for name in kept if name in shares[middle]}
        | {"background": background, "detector_defects": defects, "coverage": coverage}
        | fits,
        own["figures"],
        notes,
    )


def _report(reports: list[Report], good: Array) -> Report:
    """One tile that failed spoils the field, unless it is merely empty."""
    causes = [report.advice for report in reports if report.advice]
    grave = [cause for cause in causes if not cause.startswith(TOO_DIM)]
    advice = None
    if grave or 2 * len(causes) > len(reports):
        advice = f"{len(causes)} of {len(reports)} tiles failed. {(grave or causes)[0]}"
    frames, counts = np.unique([f for r in reports for f in r.bad_frames], return_counts=True)
    return Report(
        "unreliable" if advice else "noisy",
        all(report.converged for report in reports),
        float(np.mean([report.outlier_fraction for report in reports])),
        float(np.median([report.noise_level for report in reports])),
        max(reports[index].expected_error for index in (range(len(reports)) if advice else good)),
        frames[2 * counts >= len(reports)].astype(int).tolist(),
        advice,
    )
