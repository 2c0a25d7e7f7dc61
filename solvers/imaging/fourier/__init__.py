"""Fourier ptychography: the sample's spectrum, scanned under the pupil by tilted light."""
