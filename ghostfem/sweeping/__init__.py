"""One run for each value of a key: in turn, over processes or over MPI ranks."""
