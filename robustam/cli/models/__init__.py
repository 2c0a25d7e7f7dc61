"""The measurement models on the command line. A new one is a module here and a line below."""

from robustam.cli.models import focus, fourier, mixing, pattern, scan
from robustam.cli.models.base import Model

#: Where a flag belongs to several and no --model is given, the first says how it is read.
MODELS: tuple[Model, ...] = (
    mixing.MATRIX,
    mixing.HADAMARD,
    scan.MODEL,
    mixing.CODED_DIFFRACTION,
    pattern.MODEL,
    focus.SERIES,
    focus.PUPIL,
    fourier.MODEL,
)
