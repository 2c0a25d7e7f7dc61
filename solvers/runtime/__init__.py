"""What every solver stands on: arrays, threads, compiling and the monitor."""
