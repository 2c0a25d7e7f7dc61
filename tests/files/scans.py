"""One small scan, and the problem that a request for it becomes."""

import numpy as np

from robustam.calls.call import as_file, numeric, request_body
from robustam.formats.base import Decoded, Upload
from robustam.problem.inputs import Inputs
from robustam.problem.prepare import prepare
from robustam.problem.submission import read_submission
from robustam.settings import Limits
from robustam.store.arrays import StoredArray, load, stage

WAVELENGTH, DISTANCE, DETECTOR_PIXEL = 1.2398419843320026e-6 / 8000, 2.0, 172e-6
PIXEL = WAVELENGTH * DISTANCE / (32 * DETECTOR_PIXEL)
GEOMETRY = {"energy": "8 keV", "distance": "2 m", "pixel_size": "172 um"}

_random = np.random.default_rng(0)
_rows, _columns = np.mgrid[-16:16, -16:16] + 0.5
PROBE = 60 * np.exp(-(_rows**2 + _columns**2) * (1 / 20 - 0.05j))
_smooth = np.exp(-40 * np.add.outer(np.fft.fftfreq(52) ** 2, np.fft.fftfreq(52) ** 2))
SAMPLE = np.exp(2j * np.fft.ifft2(np.fft.fft2(_random.normal(size=(52, 52))) * _smooth).real)
#: Neither square nor symmetric, so that a swap or a flip shows.
GRID = np.moveaxis(np.indices((5, 6)), 0, -1) * [4, 2]
POSITIONS = GRID.reshape(-1, 2)


def frames_at(positions, probe=PROBE):
    waves = np.array([probe * SAMPLE[r : r + 32, c : c + 32] for r, c in positions])
    return np.abs(np.fft.fftshift(np.fft.fft2(waves, norm="ortho"), axes=(1, 2))) ** 2


FRAMES = np.rint(frames_at(POSITIONS)).astype(np.uint16)


def prepared(folder, operator, amplitudes=None, **fields):
    """By way of the store's encoding, as a worker would get it."""
    parts = {}

    def encode(name, value):
        if file := as_file(value):
            parts[name] = [Upload(path, path.name) for path in file.files(name)]
            return {"part": name, **file.reading}
        return Decoded(numeric(name, value))

    body = request_body(operator, amplitudes, fields, encode)
    submission, arrays = read_submission(body, parts, Limits(), folder), {}
    for name, decoded in submission.arrays.items():
        stored, contents = stage(decoded, None)
        arrays[name] = load(StoredArray.model_validate_json(stored.model_dump_json()), contents)
    request = submission.request
    request = type(request).model_validate(request.model_dump(mode="json", exclude_none=True))
    return prepare(request, Inputs(arrays), Limits())


def intensities_of(job):
    return job.problem.read(np.arange(job.problem.instrument.frames)).reshape(1, -1)


def assert_is_the_scan(job, pixel=PIXEL, frames=FRAMES, positions=POSITIONS):
    np.testing.assert_allclose(intensities_of(job)[0], frames.ravel(), atol=1e-6)
    np.testing.assert_allclose(job.problem.instrument.positions, positions, atol=1e-3)
    if pixel:
        np.testing.assert_allclose(job.pixel_size, [pixel, pixel], rtol=1e-5)
