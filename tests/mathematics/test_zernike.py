"""Zernike terms follow Noll, and are found in a pupil whose phase wraps."""

import numpy as np
import pytest

from solvers.imaging import zernike

ROWS, COLUMNS = np.ix_(*(np.linspace(-1.2, 1.2, side) for side in (81, 70)))
INSIDE = np.hypot(ROWS, COLUMNS) <= 1


def test_terms_are_nolls():
    assert [zernike.orders(term) for term in (1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 22, 37)] == [
        *[(0, 0), (1, 1), (1, -1), (2, 0), (2, -2), (2, 2), (3, -1), (3, 1)],
        *[(4, 0), (4, 2), (6, 0), (8, 0)],
    ]
    terms, squares = zernike.basis(ROWS, COLUMNS, 15), ROWS**2 + COLUMNS**2
    assert np.allclose(terms[1], 2 * COLUMNS * INSIDE)
    assert np.allclose(terms[6], 8**0.5 * (3 * squares - 2) * ROWS * INSIDE)
    assert np.allclose(terms[10], 5**0.5 * (6 * squares**2 - 6 * squares + 1) * INSIDE)
    assert np.allclose(terms[:, INSIDE] @ terms[:, INSIDE].T / INSIDE.sum(), np.eye(15), atol=0.03)


@pytest.mark.parametrize("order", [np.asarray, np.fft.ifftshift])
def test_a_wrapped_and_noisy_phase_is_fitted(order):
    random = np.random.default_rng(0)
    terms = np.r_[0.5, 4, -3, 3, 0.6 * random.standard_normal(11), np.zeros(22)]
    phase = np.tensordot(terms, zernike.basis(ROWS, COLUMNS), 1)
    pupil = np.exp(1j * (phase + 0.2 * random.standard_normal(phase.shape)))
    blocked = np.hypot(ROWS - 0.3, COLUMNS) < 0.15
    pupil[blocked] = np.exp(2j)
    grids = (order(values) for values in np.broadcast_arrays(pupil, ROWS, COLUMNS))
    pupil, rows, columns = grids
    found = zernike.fit(pupil, rows, columns, weights=order(~blocked))
    assert np.linalg.norm(found - terms) < 0.04


def test_the_strehl_ratio_ignores_where_the_focus_is():
    terms = np.r_[1, 2, -1, 1.5, 0.2, 0, 0.2, 0, 0, 0, 0.1]
    pupil = INSIDE * np.exp(1j * np.tensordot(terms, zernike.basis(ROWS, COLUMNS, 11), 1))
    assert zernike.strehl(pupil, ROWS, COLUMNS) == pytest.approx(np.exp(-0.09), abs=0.005)
