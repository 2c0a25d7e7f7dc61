"""Matrices, Hadamard modulation and coded diffraction."""

import argparse
import math
from functools import partial

from robustam.cli.models import propagation
from robustam.cli.models.base import (
    Flag,
    Model,
    Simulation,
    check_ranges,
    file_flag,
    write_request,
)

SHAPE = Flag("shape", "of the signal", nargs="+", type=int, metavar="SIDE")
SIMULATION_FLAGS = (
    Flag("size", "unknowns, or the side of an image", type=int, default=64),
    Flag("ratio", "measurements for each unknown", type=float, default=8),
    Flag("outliers", "their fraction", type=float, default=0.25),
    Flag(
        "model",
        "what the outliers are",
        choices=("zero", "cauchy", "uniform", "shuffle", "decoy"),
        default="shuffle",
    ),
    Flag("noise", "relative to the amplitudes", type=float, default=0),
    Flag("complex", "for a matrix", action="store_true"),
)


def write(kind: str, options: argparse.Namespace) -> list[str]:
    from robustam.simulate import simulated_request

    check_ranges(options, size=(1, math.inf), ratio=(1, math.inf), outliers=(0, 1))
    names = ("size", "ratio", "outliers", "model", "noise", "complex", "seed")
    request = simulated_request(kind, *(getattr(options, name) for name in names))
    return write_request(request, options.output)


def _simulation(kind: str) -> Simulation:
    return Simulation(SIMULATION_FLAGS, partial(write, kind), kind)


MATRIX = Model(
    "matrix",
    "matrix",
    "a known matrix, such as a transmission matrix",
    "A.npy b.npy",
    (
        file_flag("matrix", "one row for each measurement"),
        file_flag("phases", "in place of the matrix: its entries are exp(i phases)"),
        SHAPE,
    ),
    _simulation("matrix"),
)
HADAMARD = Model(
    "hadamard",
    "hadamard",
    "Hadamard transforms of a signal under patterns of signs",
    "--signs signs.npy --amplitudes b.npy",
    (
        file_flag("signs", "one row of +1 and -1 for each modulation"),
        Flag("modulations", "how many, where a seed stands for the signs", type=int),
        Flag("signs_seed", "that seed", "seed", type=int),
        Flag("ordering", "of the transform's rows", choices=("natural", "sequency", "dyadic")),
        Flag("order", "in which an image is flattened", choices=("row-major", "column-major")),
        SHAPE,
    ),
    _simulation("hadamard"),
)
CODED_DIFFRACTION = Model(
    "coded-diffraction",
    "coded-diffraction",
    "diffraction patterns of one sample behind known masks",
    "--masks masks.npy --intensities frames/",
    (file_flag("masks", "one for each frame"), *propagation.FLAGS, SHAPE),
    _simulation("coded-diffraction"),
    propagation.prepare,
)
