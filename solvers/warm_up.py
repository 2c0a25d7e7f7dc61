"""Compiles every kernel, or loads it from the cache, so that no job waits for the compiler."""

import numpy as np

from solvers.imaging.pattern.constraints import Constraints, Values
from solvers.imaging.pattern.finish import Finish
from solvers.imaging.pattern.model import SinglePattern
from solvers.imaging.pattern.readings import Readings
from solvers.imaging.scan.model import Scan
from solvers.operators.hadamard import HadamardOperator
from solvers.operators.matrix import MatrixOperator
from solvers.operators.propagation import FarField
from solvers.operators.ptychography import PtychographyOperator
from solvers.operators.rounded import RoundedMatrix
from solvers.options import Options
from solvers.runtime.arrays import gaussian, number_type
from solvers.solve import ImagingProblem, Problem, solve, solve_imaging


def warm_up() -> None:
    random = np.random.default_rng(0)
    HadamardOperator((4,)).forward(np.ones((1, 4)), single=True)
    for is_complex in (False, True):
        one = np.ones((1, 1), number_type(is_complex, single=True))
        rounded = RoundedMatrix(one)
        rounded.adjoint(rounded.forward(one[0]))
        matrix = gaussian(random, (60, 5), is_complex)
        amplitudes = np.abs(gaussian(random, (2, 5), is_complex) @ matrix.T)
        for refine in (True, False):
            solve(Problem(MatrixOperator(matrix), amplitudes, Options(refine=refine)))
    positions, frames = np.mgrid[:3, :3].reshape(2, -1).T, random.poisson(9.0, (9, 4, 4))
    linear = PtychographyOperator(np.ones((4, 4)), positions, FarField((4, 4)))
    scan = Scan(linear, positions, np.ones((1, 4, 4)), refines_probe=False)
    solve_imaging(ImagingProblem(scan, frames.__getitem__, Options(max_iterations=1)))
    pattern = random.poisson(9.0, (1, 8, 8)).astype(float)
    solve_imaging(
        ImagingProblem(SinglePattern((8, 8)), pattern.__getitem__, Options(max_iterations=1))
    )
    # A whole search takes seconds, so its last stage is called alone.
    image = np.ones((8, 8), np.complex64)
    constraints = Constraints(image != 0, Values.COMPLEX, np.zeros(2))
    with np.errstate(all="ignore"):  # as in every solve
        Finish(Readings(pattern[0], (4, 4), False, False), image, constraints).descend()
