"""Benchmarks, each a command of `./run benchmark`."""
