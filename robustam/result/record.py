"""The answer to a recovery, from the service or from this process."""

import base64
import html
import sys
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustam.schema.units import length_text
from solvers.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The formats that hold all of a result.
WHOLE_FORMATS = ("hdf5", "cxi", "npz", "mat")
#: The arrays whose pixels are those of the estimate.
ON_THE_SAMPLE = ("estimate", "probe", "modes", "coverage", "support")
#: What an imaging model may have fitted, and what each array means.
FITTED_ARRAYS = {
    "modes": "The probe's incoherent modes, strongest first.",
    "positions": "Each frame's fitted (row, column), in the estimate's pixels.",
    "illumination": "Each frame's fitted sines towards its LED, as (row, column).",
    "position_corrections": "How far each fitted position lies from the given one, in pixels.",
    "background": "The light on the detector that no frame's wave explains.",
    "frame_scales": "Each frame's flux over the typical one; 0 for a lost frame.",
    "detector_defects": "True at the detector's dead, hot and covered pixels.",
    "support": "True where the sample was found to be.",
    "pupil": "The complex pupil, centred.",
    "resolution_curve": "Columns: cycles per pixel, the ring correlation, and its threshold.",
    "fitted_frames": "The intensities that the fit predicts. Of a large scan, evenly spread ones.",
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
    illumination: Array | None = field(default=None, repr=False)
    background: Array | None = field(default=None, repr=False)
    frame_scales: Array | None = field(default=None, repr=False)
    detector_defects: Array | None = field(default=None, repr=False)
    support: Array | None = field(default=None, repr=False)
    pupil: Array | None = field(default=None, repr=False)
    resolution_curve: Array | None = field(default=None, repr=False)
    position_corrections: Array | None = field(default=None, repr=False)
    fitted_frames: Array | None = field(default=None, repr=False)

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

    def headline(self) -> str:
        """The verdict and its main figures, in one line."""
        figures = [f"{self.outlier_fraction:.1%} outliers", f"noise level {self.noise_level:.2g}"]
        if self.explained is not None:
            figures.append(f"{self.explained:.0%} explained")
        if self.resolution:
            metres, pixels = self.resolution["metres"], self.resolution["pixels"]
            size = length_text(float(f"{metres:.3g}")) if metres else f"{pixels:.1f} pixels"
            figures.append(f"resolution {size}")
        figures.append(f"{len(self.trace)} iterations in {self.solve_seconds:.2f} s")
        if self.trace and (error := self.trace[-1].get("error")) is not None:
            figures.append(f"error {error:.1e}")
        return f"{self.verdict}{'' if self.converged else ', not converged'}: {', '.join(figures)}"

    def save(self, path: str | PathLike[str], format: str | None = None) -> None:
        """Write everything as hdf5 (NeXus), cxi, npz or mat; or the estimate alone as npy, tiff,
        imagej (a TIFF for Fiji), csv, json or png. By default the suffix decides."""
        from robustam.formats.write import format_named, write_array

        target = Path(path)
        name = format_named(format or target.suffix[1:])
        if name not in WHOLE_FORMATS:
            return write_array(target, "estimate", self.estimate, name, self.pixel_size)
        from robustam.result import files

        summary = self.summary() | {"request": self.request, "job_id": self.job_id}
        files.WRITERS[name](target, files.Contents(self.arrays(), summary))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Result":
        """From the hdf5, cxi, npz or mat file that `save`, the command line or a server wrote."""
        from robustam.result import files

        contents = files.read(Path(path), ARRAY_FIELDS)
        return cls.from_summary(contents.summary, **contents.arrays)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the estimate, the probe, the outliers and the trace.

        With no path, a notebook shows the figure that is returned, and elsewhere a window opens.
        """
        from robustam.result.figure import DOTS_PER_INCH, result_figure

        if path is None and "ipykernel" not in sys.modules:
            from matplotlib import pyplot

            figure = result_figure(self, pyplot.figure)
            if figure.canvas.required_interactive_framework:
                pyplot.show()
            return figure
        figure = result_figure(self)
        if path is not None:
            figure.savefig(path, dpi=DOTS_PER_INCH)
        return figure

    def _repr_html_(self) -> str:
        from robustam.result.figure import png_of, result_figure

        picture = base64.b64encode(png_of(result_figure(self))).decode()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.warnings)
        return (
            f'<img src="data:image/png;base64,{picture}" alt="{html.escape(self.headline())}" '
            f'style="max-width: 100%"><ul>{notes}</ul>'
        )
