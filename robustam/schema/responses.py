"""What the service answers. These models describe the documents; the routes write them directly."""

from typing import Any, Literal

from pydantic import BaseModel, Field

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Verdict = Literal["exact", "noisy", "unreliable"]
ENDED = ("succeeded", "failed", "cancelled")
#: Of a part that holds the id of an upload, and stands for its file.
UPLOAD_MEDIA_TYPE = "application/vnd.robustam.upload"


class ProblemDocument(BaseModel):
    """RFC 9457."""

    type: str
    title: str
    status: int
    detail: str
    field: str | None
    cause: str
    mend: str
    choices: list[str] = Field(description="Values of `dataset` that would settle the matter.")


class ArrayInfo(BaseModel):
    """What was read from a file."""

    id: str | None = None
    shape: list[int]
    dtype: str
    sparse: bool = False
    format: str
    filename: str | None = None
    dataset: str | None = None
    columns: list[str] | None = None
    geometry: dict[str, Any] | None = Field(default=None, description="From the file, in SI units.")
    layout: str | None = Field(default=None, description="The convention that the file follows.")
    axes: list[str] | None = Field(default=None, description="Each is frame, row or column.")
    units: list[str] | None = Field(default=None, description="Of the values, or of each column.")
    holds: list[str] = Field(default=[], description="Further arrays, such as mask and positions.")
    notes: list[str] = []


class UploadInfo(BaseModel):
    """A file that arrives in chunks."""

    id: str
    filename: str
    size: int
    received: int


class TraceEntry(BaseModel):
    iteration: int
    objective: float = Field(description="mean | |A x| - b | over the measured entries.")
    step: float = Field(description="The relative change of the estimate.")
    inner_iterations: int
    seconds: float
    stage: str
    attempt: int
    error: float | None = Field(default=None, description="Only with a reference.")


class ProblemReport(BaseModel):
    verdict: Verdict
    converged: bool
    outlier_fraction: float
    noise_level: float
    expected_error: float
    bad_frames: list[int]
    advice: str | None


class Histogram(BaseModel):
    log10_edges: list[float]
    counts: list[int]


class Resolution(BaseModel):
    """The half-period down to which independent fits agree."""

    pixels: float
    metres: float | None


class JobResult(BaseModel):
    """While the job runs, it holds only the trace."""

    trace: list[TraceEntry]
    estimate: Any = Field(
        default=None, description="Inline up to 65,536 entries, and always by link."
    )
    shape: list[int] | None = None
    dtype: str | None = None
    verdict: Verdict | None = None
    converged: bool | None = None
    outlier_fraction: float | None = None
    noise_level: float | None = Field(
        default=None, description="Relative to the typical amplitude."
    )
    expected_error: float | None = None
    bad_frames: list[int] | None = None
    advice: str | None = None
    left_out: int | None = Field(
        default=None, description="Entries masked, saturated or not measured."
    )
    warnings: list[str] | None = None
    solve_seconds: float | None = None
    residual_histogram: Histogram | None = None
    problems: list[ProblemReport] | None = Field(default=None, description="For a batch.")
    probe: Any = Field(default=None, description="The fitted probe, inline under the same limit.")
    pixel_size: list[float] | None = Field(default=None, description="Of the estimate, in metres.")
    versions: dict[str, str] | None = None
    explained: float | None = Field(
        default=None,
        description="The share of what varies between unseen frames that is predicted.",
    )
    resolution: Resolution | None = None
    found: dict[str, Any] | None = Field(
        default=None, description="Of the geometry, from the data."
    )
    zernike: list[float] | None = Field(default=None, description="Noll's from 1, in radians rms.")
    strehl: float | None = None


class LiveScan(BaseModel):
    open: bool
    frames: int = Field(description="Acknowledged so far.")
    frames_shown: int = Field(description="Those that the last finished round had.")
    frames_planned: int | None = Field(description="If it was opened with all its positions.")
    closes_at: str | None = Field(description="Unless more frames come.")
    problem: ProblemDocument | None = Field(description="Why the last round gave no preview.")


class JobSummary(BaseModel):
    id: str
    status: Status
    label: str | None
    verdict: Verdict | None
    created_at: str
    started_at: str | None
    finished_at: str | None
    attempts: int
    parts: int = Field(description="A large batch or image runs in parts, on several workers.")
    parts_done: int
    error: ProblemDocument | None
    live: LiveScan | None = Field(default=None, description="If it was submitted as open.")
    links: dict[str, str]


class Job(JobSummary):
    request: dict[str, Any] = Field(description="With each array replaced by a reference.")
    inputs: dict[str, ArrayInfo]
    result: JobResult | None


class JobPage(BaseModel):
    jobs: list[JobSummary]
    next: str | None = Field(description="The address of the next page.")
    next_cursor: int | None
