"""Methods for problems whose states can be listed: the exact solver, and `model-based`."""
