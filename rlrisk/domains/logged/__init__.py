"""A log of observed steps: reading it, choosing a policy on it, and what it can show."""
