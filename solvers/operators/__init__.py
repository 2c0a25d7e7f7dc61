"""Measurement models: each gives a forward map, its adjoint, and least squares."""
