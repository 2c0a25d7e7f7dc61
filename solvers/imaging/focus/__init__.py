"""Frames of one wave at several distances: focus series, holograms and pupils."""
