"""What a fit to amplitudes is built from: the measurements, their outliers, and stages."""
