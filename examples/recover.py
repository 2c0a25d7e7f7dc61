"""Recover a signal from amplitudes of which a quarter are dead, through a running service."""

import numpy as np

import robustam

random = np.random.default_rng(0)
matrix, signal = random.standard_normal((400, 100)), random.standard_normal(100)
amplitudes = np.abs(matrix @ signal)
amplitudes[:100] = 0

with robustam.Client() as client:  # ROBUSTAM_URL and ROBUSTAM_API_KEY, if set
    result = client.recover(matrix, amplitudes, progress=True)

error = min(np.linalg.norm(result.estimate - sign * signal) for sign in (1, -1))
print(f"{result.verdict}: {result.outliers.sum()} outliers, error {error:.0e}")
