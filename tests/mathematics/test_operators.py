"""Every operator against a dense matrix that is built from its formula alone."""

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from solvers.operators import factoring
from solvers.operators.coded_diffraction import CodedDiffractionOperator
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.linear import WrappedOperator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField, NearField
from solvers.operators.ptychography import PtychographyOperator
from solvers.operators.rounded import RoundedMatrix
from solvers.operators.signs import seeded_signs, splitmix64
from solvers.operators.sparse import SparseOperator
from solvers.runtime.arrays import gaussian, number_type
from solvers.runtime.monitor import Monitor, Observer
from solvers.starts.lanczos import top_eigenvector
from tests.support import error_of

RANDOM = np.random.default_rng(0)
WAVELENGTH, PIXEL = 5e-7, 2e-6


def dft(size, inputs, centered):
    frequencies = np.arange(size) - (size // 2 if centered else 0)
    return np.exp(-2j * np.pi * np.outer(frequencies, np.arange(inputs)) / size) / np.sqrt(size)


def far(shape, centered=True, factor=1):
    return np.kron(*(dft(side * factor, side, centered) for side in shape))


def near(shape, distance, paraxial, pixel=PIXEL):
    rows, columns = np.meshgrid(*(np.fft.fftfreq(side, pixel) for side in shape), indexing="ij")
    squares = (rows**2 + columns**2).ravel()
    exact = 2 * np.pi * distance * (np.sqrt(WAVELENGTH**-2 - squares + 0j) - 1 / WAVELENGTH)
    transfer = np.exp(1j * (-np.pi * WAVELENGTH * distance * squares if paraxial else exact))
    return far(shape, False).conj().T @ np.diag(transfer) @ far(shape, False)


def hadamard_case(ordering, column_major, shape, complex_signal):
    size = np.prod(shape)
    length = 1 << int(size - 1).bit_length()
    rows = linalg.hadamard(length)
    if ordering == "sequency":
        rows = rows[np.argsort((np.diff(rows) != 0).sum(axis=1))]
    elif ordering == "dyadic":
        rows = rows[[int(f"{i:0{length.bit_length() - 1}b}"[::-1], 2) for i in range(length)]]
    signs = RANDOM.choice([-1, 1], (3, length))
    flatten = np.eye(size)[np.arange(size).reshape(shape).ravel("F" if column_major else "C")]
    dense = np.vstack([(rows * row)[:, :size] @ flatten for row in signs]) / np.sqrt(length)
    options = {"ordering": ordering, "column_major": column_major, "complex_signal": complex_signal}
    return HadamardOperator(shape, signs=signs, **options), dense


def masked_case(propagation, matrices, paired=False, **options):
    masks = gaussian(RANDOM, (3, *propagation.shape), True)
    pairs = (
        zip(masks, matrices, strict=True) if paired else [(m, p) for m in masks for p in matrices]
    )
    dense = np.vstack([matrix * mask.ravel() for mask, matrix in pairs])
    return CodedDiffractionOperator(masks, propagation, paired=paired, **options), dense


def scan_case(propagation, matrix):
    probe, positions = (
        gaussian(RANDOM, (5, 4), True),
        np.array([[0, 0], [2, 0], [0, 3], [2, 3], [1, 1]]),
    )
    pixels = np.arange(49).reshape(7, 7)
    windows = [np.eye(49)[pixels[r : r + 5, c : c + 4].ravel()] for r, c in positions]
    dense = np.vstack([(matrix * probe.ravel()) @ window for window in windows])
    return PtychographyOperator(probe, positions, propagation), dense


def matrix_cases(rows):
    real, complex_ = gaussian(RANDOM, (rows, 7), False), gaussian(RANDOM, (rows, 7), True)
    yield "real matrix", (MatrixOperator(real), real)
    yield "complex matrix", (MatrixOperator(complex_), complex_)
    yield "real signal", (MatrixOperator(complex_, complex_signal=False), complex_)
    yield "complex signal", (MatrixOperator(real, complex_signal=True), real)
    yield "integer matrix", (MatrixOperator((real > 0).astype(np.uint8)), 1.0 * (real > 0))
    yield "column-major matrix", (MatrixOperator(np.asfortranarray(complex_)), complex_)
    weights = RANDOM.uniform(0.1, 9, rows)
    yield "weighted rows", (MatrixOperator(real, row_weights=weights), real * weights[:, None])


def cases():
    for rows in (40, 600):  # tiny matrices take a way of their own
        yield from ((f"{name}, {rows} rows", case) for name, case in matrix_cases(rows))
    complex_ = gaussian(RANDOM, (40, 7), True)
    thinned = complex_ * (RANDOM.random((40, 7)) < 0.4)
    yield "sparse", (SparseOperator(sparse.csr_array(thinned)), thinned)
    yield "linear operator", (WrappedOperator(aslinearoperator(complex_)), complex_)
    for ordering in ("natural", "sequency", "dyadic"):
        yield ordering, hadamard_case(ordering, False, (4, 8), False)
        yield f"{ordering}, padded, column-major", hadamard_case(ordering, True, (3, 7), True)
    for shape in ((6, 4), (5, 7)):
        for centered in (True, False):
            for factor in (1, 2):
                case = masked_case(
                    FarField(shape, centered, factor), [far(shape, centered, factor)]
                )
                yield f"far field {shape} {centered=} x{factor}", case
    yield (
        "far field, real signal",
        masked_case(FarField((5, 7)), [far((5, 7))], complex_signal=False),
    )
    distances = [1e-5, -4e-5, 9e-5]
    for paraxial in (True, False):
        propagation = NearField((5, 6), WAVELENGTH, PIXEL, distances, paraxial)
        matrices = [near((5, 6), distance, paraxial) for distance in distances]
        yield f"near field {paraxial=}", masked_case(propagation, matrices)
        yield f"paired {paraxial=}", masked_case(propagation, matrices, paired=True)
        yield (
            f"no mask {paraxial=}",
            (CodedDiffractionOperator(None, propagation), np.vstack(matrices)),
        )
    evanescent = NearField((5, 6), WAVELENGTH, 3e-7, [2e-7], paraxial=False)
    yield "evanescent", masked_case(evanescent, [near((5, 6), 2e-7, False, 3e-7)])
    yield "far-field scan", scan_case(FarField((5, 4), oversampling=2), far((5, 4), factor=2))
    yield (
        "near-field scan",
        scan_case(NearField((5, 4), WAVELENGTH, PIXEL, [3e-5]), near((5, 4), 3e-5, True)),
    )


CASES = dict(cases())


@pytest.fixture(params=CASES)
def case(request):
    operator, dense = CASES[request.param]
    signals = gaussian(np.random.default_rng(1), (2, operator.columns), operator.complex_signal)
    return operator, dense, signals


@pytest.mark.parametrize(("single", "tolerance"), [(False, 1e-11), (True, 1e-5)])
def test_forward_is_the_dense_matrix(case, single, tolerance):
    operator, dense, signals = case
    np.testing.assert_allclose(operator.forward(signals, single), signals @ dense.T, atol=tolerance)


def test_adjoint(case):
    operator, _, signals = case
    fields = gaussian(np.random.default_rng(2), (2, operator.rows), operator.complex_field)
    kept = fields.copy()
    back, there = (
        np.vdot(signals, operator.adjoint(fields)),
        np.vdot(operator.forward(signals), fields),
    )
    assert back == pytest.approx(there if operator.complex_signal else there.real, rel=1e-11)
    np.testing.assert_array_equal(fields, kept)
    single = operator.adjoint(fields.astype(number_type(operator.complex_field, single=True)))
    assert error_of(single, operator.adjoint(fields)) < 1e-5


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith(" rows")])
def test_the_top_eigenvector(name):
    operator, dense = CASES[name]
    random = np.random.default_rng(3)
    weights = random.standard_normal((2, operator.rows)).astype(np.float32)
    found = top_eigenvector(operator, weights, None, random, 1e-3, Monitor(60, Observer()))
    for row, vector in zip(weights, found, strict=True):
        pair = np.array([dense.conj().T * row @ dense, dense.conj().T @ dense])
        top = linalg.eigh(*(pair if operator.complex_signal else pair.real))[1][:, -1]
        assert error_of(vector / np.linalg.norm(vector), top / np.linalg.norm(top)) < 1e-2


def test_least_squares_inverts_forward(case):
    operator, dense, signals = case
    np.testing.assert_allclose(operator.least_squares(signals @ dense.T), signals, atol=2e-4)


@pytest.mark.parametrize(("rows", "is_complex"), [(3000, False), (2000, False), (3000, True)])
def test_large_operators_split_their_work_without_changing_it(rows, is_complex):
    matrix = gaussian(RANDOM, (rows, 700), is_complex)
    operator, signals = MatrixOperator(matrix), gaussian(RANDOM, (1, 700), is_complex)
    np.testing.assert_allclose(operator.forward(signals), signals @ matrix.T, atol=1e-10)
    np.testing.assert_allclose(operator.least_squares(signals @ matrix.T), signals, atol=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
def test_wide_factors_are_made_by_halves(monkeypatch, is_complex):
    monkeypatch.setattr(factoring, "_WIDEST_FOR_LAPACK", 8)
    matrix = gaussian(RANDOM, (200, 37), is_complex)
    whitened = matrix @ factoring.quick_whitener(np.triu(matrix.conj().T @ matrix))
    np.testing.assert_allclose(whitened.conj().T @ whitened, np.eye(37), atol=1e-12)


def test_the_sign_generator_is_splitmix64():
    assert splitmix64(0, 2).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
    state, bits, mask = 2**64 - 5, [], 2**64 - 1
    for _ in range(2):
        state = word = (state + 0x9E3779B97F4A7C15) & mask
        word = ((word ^ word >> 30) * 0xBF58476D1CE4E5B9) & mask
        word = ((word ^ word >> 27) * 0x94D049BB133111EB) & mask
        bits += [(word ^ word >> 31) >> bit & 1 for bit in range(64)]
    assert seeded_signs(2**64 - 5, 3, 20).ravel().tolist() == [1 - 2 * bit for bit in bits[:96]]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (3001, 701)])
def test_a_rounded_matrix_multiplies_to_five_digits(is_complex, shape):
    matrix = gaussian(RANDOM, shape, is_complex) * np.logspace(0, -9, shape[0])[:, None]
    single = matrix.astype(number_type(is_complex, True))
    rounded, lengths = RoundedMatrix(single), np.linalg.norm(matrix, axis=1)
    signal, field = (gaussian(RANDOM, (n,), is_complex).astype(single.dtype) for n in shape[::-1])
    assert error_of(rounded.forward(signal) / lengths, matrix @ signal / lengths) < 1e-4
    for ours, right in (
        (rounded.forward(signal), matrix @ signal),
        (rounded.adjoint(field), matrix.conj().T @ field),
    ):
        assert np.linalg.norm(ours - right) < 1e-4 * np.linalg.norm(right)


@pytest.mark.parametrize("shape", [(2500, 30), (90, 60)])
def test_the_gram_matrix_of_complex_rows(shape):
    matrix = gaussian(RANDOM, shape, True)
    np.testing.assert_allclose(
        np.triu(factoring.gram(matrix)), np.triu(matrix.conj().T @ matrix), atol=1e-9
    )


@pytest.mark.parametrize("shape", [(300, 301), (257, 512)])
def test_large_frames_are_centred_like_small_ones(shape):
    wave, propagation = gaussian(RANDOM, (1, *shape), True), FarField(shape)
    field = propagation.forward(wave.copy(), np.zeros(1))
    np.testing.assert_allclose(
        field[0], np.fft.fftshift(np.fft.fft2(wave[0], norm="ortho")), atol=1e-10
    )
    np.testing.assert_allclose(propagation.backward(field, np.zeros(1)), wave, atol=1e-10)
