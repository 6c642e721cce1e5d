"""A user's own rule as a run's policy."""
