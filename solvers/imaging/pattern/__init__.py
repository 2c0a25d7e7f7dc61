"""One far-field pattern, in two or three dimensions, of an isolated object."""
