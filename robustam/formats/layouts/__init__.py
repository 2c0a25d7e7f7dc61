"""Where programs and standards keep a measurement in an HDF5 file."""
