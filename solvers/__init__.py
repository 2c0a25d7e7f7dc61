"""The mathematics of robust phase retrieval: arrays in, arrays out."""
