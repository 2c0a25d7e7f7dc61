"""Many iterations in one call, for one problem with a small matrix.

Each loop calls the same kernels in the same order as `advance` of its stage, and a test holds the
two to the same trace. Signals are real arrays here, and `outliers` are `OutlierModel.tables`.
A sprint gives the number of its iterations and whether its stage is finished; if not, its log is
full.
"""

from typing import NamedTuple

import numpy as np

from solvers.kernels import admm, basic, beliefs, descent, inliers, mixture, posterior, progress
from solvers.kernels.compiled import bookkeeping, within
from solvers.kernels.small import combine, project
from solvers.runtime.arrays import TINY, Array


class Course(NamedTuple):
    """What a sprint of any stage works on."""

    #: As `Operator.real_maps` gives them.
    matrix: Array
    basis: Array
    amplitudes: Array
    bins: Array
    units: Array
    predicted: Array
    step: Array
    contraction: Array
    #: The log, with a row for each iteration. The estimates begin with the one to start from.
    estimates: Array
    misfits: Array
    steps: Array


@bookkeeping
def start(
    course: Course,
    outliers: tuple[Array, Array, Array],
    weights: Array,
    guesses: Array,
    variance: Array,
    least_variance: Array,
    best: Array,
    waited: Array,
    share: float,
    damping: float,
    is_complex: bool,
) -> tuple[int, bool]:
    """Expectation propagation."""
    amplitudes, bins, (counts, total, mass) = course.amplitudes, course.bins, outliers
    pulls, sums, precision = np.empty_like(guesses), np.empty((1, 6)), np.empty((1, 1), np.float32)
    real_guesses, real_pulls = guesses.view(np.float32), pulls.view(np.float32)
    real_predicted = course.predicted.view(np.float32)
    one_frame, no_noise = np.ones((1, 1)), np.zeros(1)
    for count in range(len(course.steps)):
        precision[0, 0], odds = 1 / variance[0], mixture.odds(mass, one_frame, no_noise)[0]
        posterior.score(guesses, amplitudes, bins, odds, precision, weights, pulls, sums)
        mixture.learn(bins, weights, counts, total, mass, beliefs.LEARNING_RATE)
        revised = beliefs.revised_variance(variance, sums, least_variance)
        precision[0, 0], odds = 1 / revised[0], mixture.odds(mass, one_frame, no_noise)[0]
        posterior.score(guesses, amplitudes, bins, odds, precision, weights, pulls, sums)

        factors, target_variance, power = beliefs.targets(revised, sums, bins.shape[1], is_complex)
        basic.blend(real_pulls, real_guesses, factors.astype(np.float32))
        shrink, leverage = beliefs.white_prior(power, target_variance, share)
        coordinates = project(course.basis, project(course.matrix, real_pulls))
        for i in range(coordinates.shape[1]):
            coordinates[0, i] *= shrink[0]
        earlier, estimate = course.estimates[count], course.estimates[count + 1]
        combine(course.basis, coordinates, estimate)
        progress.measure_step(earlier, estimate, course.step, course.contraction)
        combine(course.matrix, estimate, real_predicted)
        factors, following = beliefs.next_guesses(revised, target_variance, leverage, damping)
        basic.blend_three(real_guesses, real_predicted, real_pulls, factors.astype(np.float32))
        variance[0], course.steps[count] = following[0], course.step[0]

        basic.misfit(course.predicted, amplitudes, bins, course.misfits[count], course.units)
        settled = beliefs.has_settled(revised, following, course.step, best, waited)
        if settled[0] or not np.isfinite(course.step[0]):
            return count + 1, True
    return len(course.steps), False


@bookkeeping
def robust_am(
    course: Course,
    targets: Array,
    weights: Array,
    trusted: Array,
    leeway: Array,
    dual: Array,
    threshold: Array,
    residual: Array,
    schedule: tuple[float, float],
    patience: tuple[Array, Array, int, float],
    settling: tuple[float, int],
    tolerance: float,
) -> tuple[int, bool]:
    """Robust-AM by ADMM. `settling` is the residual that ends it, and the iterations still due."""
    predicted, correction, step = course.predicted, np.empty_like(dual), course.step
    real_predicted, real_correction = predicted.view(np.float32), correction.view(np.float32)
    settings, residuals = np.empty((1, 2), np.float32), np.empty(trusted.shape[1], np.float32)
    best, waited, most_waiting, least_progress = patience
    for count in range(len(course.steps)):
        following = within(schedule[0] * residual[0], schedule[1] * threshold[0], np.inf)
        settings[0, 0], settings[0, 1] = following, following / threshold[0]
        threshold[0] = following
        admm.admm_step(predicted, predicted, targets, weights, dual, correction, settings)
        earlier, estimate = course.estimates[count], course.estimates[count + 1]
        gradient = project(course.matrix, real_correction)
        combine(course.basis, project(course.basis, gradient), estimate)
        for i in range(estimate.shape[1]):
            estimate[0, i] += earlier[0, i]
        combine(course.matrix, estimate, real_predicted)

        kept = 0
        for i in range(len(residuals)):
            residuals[kept] = abs(abs(predicted[0, i]) - course.amplitudes[0, i]) / leeway[0, i]
            kept += trusted[0, i]
        residuals[:kept].sort()
        residual[0] = within(np.float64(residuals[kept // 2]) if kept else 0.0, 1e-16, np.inf)
        earlier_step = step[0]
        left = progress.measure_step(earlier, estimate, step, course.contraction)[0]
        course.steps[count] = step[0]

        basic.misfit(predicted, course.amplitudes, course.bins, course.misfits[count], course.units)
        progress.count_waiting(residual, best, waited, least_progress)
        converged = left < tolerance and earlier_step < tolerance
        settled = residual[0] < settling[0] and count + 1 >= settling[1]
        if converged or settled or waited[0] >= most_waiting or not np.isfinite(step[0]):
            return count + 1, True
    return len(course.steps), False


@bookkeeping
def finish(
    course: Course,
    outliers: tuple[Array, Array, Array],
    weights: Array,
    pulls: Array,
    direction: Array,
    earlier_gradient: Array,
    energy: Array,
    largest_step: Array,
    variance: Array,
    least_variance: Array,
    inlier_count: Array,
    converged: Array,
    tolerance: float,
    unknowns: int,
    iteration: int,
) -> tuple[int, bool]:
    """The final fit. `pulls` is room for fields in single precision."""
    amplitudes, bins, (counts, total, mass) = course.amplitudes, course.bins, outliers
    predicted, change, downhill = course.predicted, np.empty_like(pulls), np.empty_like(direction)
    real_pulls, real_change = pulls.view(np.float32), change.view(np.float32)
    real_predicted = predicted.view(np.float64)
    one_frame, factors, variances = np.ones((1, 1)), np.ones((1, 2)), np.zeros((1, 2))
    sums, curvature, ones = np.empty((1, 2)), np.empty((1, 1)), np.ones_like(course.units)
    deviation, squares, gain = np.empty(1), np.empty(1), np.empty(1)
    for count in range(len(course.steps)):
        variances[0, 0], deviation[0] = variance[0], np.sqrt(variance[0])
        odds = mixture.odds(mass, one_frame, deviation)[0]
        inliers.weigh(predicted, amplitudes, bins, odds, variances, weights, pulls, sums, ones)
        mixture.learn(bins, weights, counts, total, mass, 1.0)
        inlier_count[0], squares[0] = sums[0, 0], sums[0, 1]

        gradient = project(course.matrix, real_pulls)
        combine(course.basis, project(course.basis, gradient), downhill)
        slope = descent.turn(direction, downhill, gradient, earlier_gradient, energy)[0]
        combine(course.matrix, direction, real_change)
        inliers.curvature(predicted, change, weights, curvature, ones)
        factors[0, 1] = length = slope / (curvature[0, 0] + TINY)
        basic.blend(real_predicted, real_change, factors)
        earlier, estimate = course.estimates[count], course.estimates[count + 1]
        for i in range(estimate.shape[1]):
            estimate[0, i] = earlier[0, i] + length * direction[0, i]
            earlier_gradient[0, i] = gradient[0, i]
        left = progress.measure_step(earlier, estimate, course.step, course.contraction)

        gain[0], course.steps[count] = length * slope, course.step[0]
        variance[0] = descent.noise_variances(
            squares, gain, inlier_count, least_variance, unknowns, mixing=True
        )[0]
        converged[0] = descent.has_converged(
            left, gain, variance, tolerance, unknowns, iteration + count + 1
        )[0]
        if descent.has_drifted(course.step, largest_step, converged)[0]:
            combine(course.matrix, estimate, real_predicted)
        basic.misfit(predicted, amplitudes, bins, course.misfits[count], course.units)
        if converged[0] or not np.isfinite(course.step[0]):
            return count + 1, True
    return len(course.steps), False
