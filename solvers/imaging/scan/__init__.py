"""Ptychography in the far field and the near field."""
