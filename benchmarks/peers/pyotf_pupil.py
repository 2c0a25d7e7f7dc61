"""pyotf's pupils, in the peers' own environment: pyotf_pupil.py PROBLEM.npz ANSWER.npz.

It gives one for each of the problem's `levels`, which is subtracted as the background.
"""

import sys
import time

import numpy as np
from pyotf.phaseretrieval import retrieve_phase

problem = np.load(sys.argv[1])
pupils, terms, began = [], [], time.process_time()
for level in problem["levels"]:
    optics = {
        "wl": 1e9 * float(problem["wavelength"]),
        "na": float(problem["numerical_aperture"]),
        "ni": 1.0,
        "res": 1e9 * float(problem["pixel_size"]),
        "zres": 300,
        "zrange": 1e9 * problem["defocus"],
    }
    frames = np.maximum(problem["frames"] - level, 0)
    found = retrieve_phase(frames, optics, 100, 1e-6, 1e-6)
    pupils.append(found.complex_pupil)
    terms.append(found.fit_to_zernikes(37).pcoefs)
seconds = (time.process_time() - began) / len(pupils)
np.savez(sys.argv[2], pupils=pupils, terms=terms, seconds=seconds)
