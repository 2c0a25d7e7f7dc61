"""Fused element-wise loops, compiled by numba. Each row of their arguments is one frame."""
