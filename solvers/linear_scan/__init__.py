"""A scan as a linear operator on whole pixels, whose one probe is fitted beforehand."""
