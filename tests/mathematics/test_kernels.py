"""Each compiled kernel against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import special, stats

from solvers.fitting import layout, measurements
from solvers.inner import admm_lad
from solvers.mixing import finish
from solvers.operators import hadamard
from solvers.runtime.arrays import gaussian, number_type
from solvers.starts import posterior
from solvers.starts.clipping import clipped_pulls

SHAPE = (3, 501)
both_fields = pytest.mark.parametrize("is_complex", [False, True])


@pytest.fixture
def random():
    return np.random.default_rng(0)


def data(random, is_complex, single):
    fields = gaussian(random, SHAPE, is_complex).astype(number_type(is_complex, single))
    amplitudes = np.abs(np.abs(fields) + 0.3 * random.standard_normal(SHAPE)).astype(
        fields.real.dtype
    )
    return fields, amplitudes, random.integers(32, size=SHAPE, dtype=np.uint8)


def test_blend(random):
    target, other, factors = (
        random.random(SHAPE),
        random.random(SHAPE, np.float32),
        random.random((3, 2)),
    )
    expected = factors[:, :1] * target + factors[:, 1:] * other
    layout.blend_two(target, other, factors)
    np.testing.assert_allclose(target, expected)


def test_blend_three(random):
    terms, factors = random.random((3, *SHAPE), np.float32), random.random((3, 3), np.float32)
    expected = np.einsum("rt,tri->ri", factors, terms)
    layout.blend_three(*terms, factors)
    np.testing.assert_allclose(terms[0], expected, rtol=1e-6)


def test_modulate(random):
    source, signs = random.random(501, np.float32), random.choice(np.int8([-1, 1]), 501)
    expected = source * signs
    hadamard.modulate_flat(source, signs, source)
    np.testing.assert_array_equal(source, expected)


@both_fields
def test_misfit_and_tally(random, is_complex):
    fields, amplitudes, bins = data(random, is_complex, False)
    units, sums = random.random(SHAPE[1], np.float32), np.empty((3, 1))
    measurements.misfit(fields, amplitudes, bins, sums, units)
    np.testing.assert_allclose(
        sums[:, 0], (abs(abs(fields) - amplitudes) * units * (bins > 0)).sum(1)
    )
    weights, totals = random.random(SHAPE, np.float32), np.zeros((3, 32))
    measurements.tally(bins, weights, totals)
    np.testing.assert_allclose(
        totals, [np.bincount(*row, 32) for row in zip(bins, weights, strict=True)]
    )


@both_fields
@pytest.mark.parametrize("single", [False, True])
def test_admm_step_is_the_papers_update(random, is_complex, single):
    fields, amplitudes, _ = data(random, is_complex, single)
    anchor, dual = data(random, is_complex, single)[0], data(random, is_complex, single)[0]
    weights, correction = random.random(SHAPE, np.float32), np.empty_like(fields)
    threshold, rescale = 0.8, 0.7
    target, shifted = np.sign(anchor) * amplitudes, fields + rescale * dual
    y = target + np.sign(shifted - target) * np.maximum(
        abs(shifted - target) - threshold * weights, 0
    )
    settings = np.tile([threshold, rescale], (3, 1)).astype(amplitudes.dtype)
    admm_lad.admm_step(fields, anchor, amplitudes, weights, dual, correction, settings)
    np.testing.assert_allclose(dual, shifted - y, atol=1e-5 if single else 1e-7)
    np.testing.assert_allclose(fields + correction, y - dual, atol=1e-5 if single else 1e-7)


@both_fields
@pytest.mark.parametrize("variance", [0.8, 0.05, 1e-4])
def test_score(random, is_complex, variance):
    guesses, amplitudes, bins = data(random, is_complex, True)
    odds = random.uniform(0.05, 1, (3, 32)).astype(np.float32)
    weights, pulls, sums = np.empty(SHAPE, np.float32), np.empty_like(guesses), np.empty((3, 6))
    posterior.score(
        guesses,
        amplitudes,
        bins,
        odds,
        np.full((3, 1), 1 / variance, np.float32),
        weights,
        pulls,
        sums,
    )
    size, b = np.abs(guesses).astype(float), amplitudes.astype(float)
    if is_complex:
        t = 2 * size * b / variance
        density = 2 * b / variance * np.exp(-((b - size) ** 2) / variance) * special.i0e(t)
        cosine = special.i1e(t) / special.i0e(t)
    else:
        density = stats.foldnorm.pdf(b, size / variance**0.5, scale=variance**0.5)
        cosine = np.tanh(size * b / variance)
    weight = density / (density + np.take_along_axis(odds, bins.astype(int), 1))
    pull = weight * (b * cosine - size)
    np.testing.assert_allclose(weights, weight, atol=2e-3)
    np.testing.assert_allclose(pulls, pull * np.sign(guesses), atol=3e-3)
    terms = [
        weight,
        weight * (b**2 + size**2 - 2 * size * b * cosine),
        pull**2,
        weight * b**2,
        pull * size,
        size**2,
    ]
    np.testing.assert_allclose(sums, np.sum(terms, axis=2).T, rtol=0.01, atol=0.1 * variance)


@both_fields
def test_weigh_and_curvature(random, is_complex):
    fields, amplitudes, bins = data(random, is_complex, False)
    odds, units = (
        random.uniform(0.05, 1, (3, 32)).astype(np.float32),
        random.uniform(0.5, 2, 501).astype(np.float32),
    )
    weights, sums = np.empty(SHAPE, np.float32), np.empty((3, 2))
    pulls = np.empty(SHAPE, number_type(is_complex, True))
    finish.weigh(
        fields, amplitudes, bins, odds, np.tile([0.02, 0.01], (3, 1)), weights, pulls, sums, units
    )
    gap = amplitudes - abs(fields)
    density = stats.norm.pdf(gap, scale=np.sqrt(0.02 + 0.01 * abs(fields) ** 2) / units)
    weight = density / (density + np.take_along_axis(odds, bins.astype(int), 1))
    np.testing.assert_allclose(weights, weight, atol=1e-4)
    np.testing.assert_allclose(pulls, weight * gap * units**2 * np.sign(fields), atol=1e-4)
    np.testing.assert_allclose(
        sums, np.sum([weight, weight * (gap * units) ** 2], axis=2).T, rtol=1e-4
    )

    change, total = data(random, is_complex, True)[0], np.empty((3, 1))
    finish.curvature(fields, change, weights, total, units)
    along = (np.sign(fields).conj() * change).real * units
    np.testing.assert_allclose(total[:, 0], (weights * along**2).sum(1), rtol=1e-6)


@both_fields
def test_clipped_pulls_match_sampling(random, is_complex):
    guess, level, variance = 1.0 + 0j if is_complex else 1.0, 1.2, 0.3
    fields = guess + variance**0.5 * gaussian(random, (400_000,), is_complex)
    kept = fields[abs(fields) >= level]
    pull, informed = clipped_pulls(np.array([guess]), np.array([level]), np.array([variance]))
    assert pull[0] == pytest.approx(kept.mean() - guess, abs=0.03)
    assert informed[0] == pytest.approx(1 - kept.var() / variance, abs=0.05)
