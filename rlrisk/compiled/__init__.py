"""What every Numba kernel stands on: the caching decorator and random numbers."""
