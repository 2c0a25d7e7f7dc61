"""What a call from Python takes and shows, and its run in this process."""
