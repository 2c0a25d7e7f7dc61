"""The default for instruments that take pictures: the fit, what it calibrates, and its verdict."""
