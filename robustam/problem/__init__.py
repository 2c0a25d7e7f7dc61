"""The step from a request and its arrays to a problem that the solvers take."""
