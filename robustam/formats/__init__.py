"""Reading the files that labs have, and writing results."""
