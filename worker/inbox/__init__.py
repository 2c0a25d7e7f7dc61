"""`robustam watch`: a folder that an instrument writes to."""
