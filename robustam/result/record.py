"""The answer to a recovery, from the service or from this process."""

import json
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

from robustam.result.traces import trace_columns
from solvers.runtime.arrays import Array

#: What an imaging model may have fitted, and what each array means.
FITTED_ARRAYS = {
    "modes": "The probe's incoherent modes, strongest first.",
    "positions": "Each frame's fitted (row, column), in the estimate's pixels.",
    "background": "The light on the detector that no frame's wave explains.",
    "frame_scales": "Each frame's flux over the typical one; 0 for a lost frame.",
    "detector_defects": "True at the detector's dead, hot and covered pixels.",
    "support": "True where the sample was found to be.",
    "pupil": "The complex pupil, centred.",
    "resolution_curve": "Columns: cycles per pixel, the ring correlation, and its threshold.",
}
ARRAY_FIELDS = ("estimate", "outliers", "probe", "coverage", *FITTED_ARRAYS)


@dataclass
class Result:
    """An estimate, known up to a global sign or phase, and whether to trust it."""

    estimate: Array = field(repr=False)
    #: True where a measurement was rejected, laid out like the measurements.
    outliers: Array = field(repr=False)
    verdict: str
    converged: bool
    outlier_fraction: float
    noise_level: float
    expected_error: float
    bad_frames: list[int]
    advice: str | None
    left_out: int
    warnings: list[str]
    solve_seconds: float
    trace: list[dict[str, Any]] = field(repr=False)
    residual_histogram: dict[str, Any] = field(repr=False)
    #: The verdict and figures of each problem of a batch.
    problems: list[dict[str, Any]] | None = field(default=None, repr=False)
    probe: Array | None = field(default=None, repr=False)
    #: The share of the brightest pixel's light that each pixel of a scanned object received.
    coverage: Array | None = field(default=None, repr=False)
    pixel_size: list[float] | None = None
    versions: dict[str, str] = field(default_factory=dict, repr=False)
    job_id: str | None = None
    request: dict[str, Any] | None = field(default=None, repr=False)
    #: The share of what varies between frames that the fit predicts in data it never saw.
    explained: float | None = None
    #: The half-period down to which independent fits agree, in "pixels" and "metres".
    resolution: dict[str, float | None] | None = None
    #: What was found of the geometry.
    found: dict[str, Any] | None = field(default=None, repr=False)
    #: A pupil's terms by Noll's index from 1, in radians rms.
    zernike: list[float] | None = field(default=None, repr=False)
    strehl: float | None = field(default=None, repr=False)
    modes: Array | None = field(default=None, repr=False)
    positions: Array | None = field(default=None, repr=False)
    background: Array | None = field(default=None, repr=False)
    frame_scales: Array | None = field(default=None, repr=False)
    detector_defects: Array | None = field(default=None, repr=False)
    support: Array | None = field(default=None, repr=False)
    pupil: Array | None = field(default=None, repr=False)
    resolution_curve: Array | None = field(default=None, repr=False)

    @classmethod
    def from_summary(cls, summary: dict[str, Any], **more: Any) -> "Result":
        """Fields that a later version adds are passed over."""
        known = {item.name for item in fields(cls)} - set(ARRAY_FIELDS)
        return cls(**{name: value for name, value in summary.items() if name in known} | more)

    def summary(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        apart = (*ARRAY_FIELDS, "job_id", "request")
        values = {
            item.name: getattr(self, item.name) for item in fields(self) if item.name not in apart
        }
        return values | {"shape": list(self.estimate.shape), "dtype": self.estimate.dtype.name}

    def arrays(self) -> dict[str, Array]:
        return {
            name: values for name in ARRAY_FIELDS if (values := getattr(self, name)) is not None
        }

    def save(self, path: str | PathLike[str], format: str | None = None) -> None:
        """Write the estimate as npy, npz, mat, tiff, csv, json or png; as HDF5, everything."""
        from robustam.formats.write import format_named, write_array

        target = Path(path)
        name = format_named(format or target.suffix[1:])
        write_array(target, "estimate", self.estimate, name)
        if name == "hdf5":
            self._add_to_hdf5(target)

    def plot(self, path: str | PathLike[str]) -> None:
        """Draw the estimate, the outliers and the trace."""
        from robustam.result.figure import result_figure

        result_figure(self).savefig(path, dpi=110)

    def _add_to_hdf5(self, path: Path) -> None:
        import h5py

        summary = self.summary()
        with h5py.File(path, "a") as file:
            file.attrs["format_version"] = 1
            for name, values in self.arrays().items():
                if name != "estimate":
                    file.create_dataset(name, data=values, compression="gzip")
            for name, column in trace_columns(summary.pop("trace")).items():
                file[f"trace/{name}"] = column
            file["versions"] = json.dumps(summary.pop("versions"))
            file["request"] = json.dumps(self.request)
            file["summary"] = json.dumps(summary)
            file.attrs.update(
                {k: v for k, v in summary.items() if isinstance(v, str | bool | float)}
            )
