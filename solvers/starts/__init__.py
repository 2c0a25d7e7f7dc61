"""Where Robust-AM begins."""
