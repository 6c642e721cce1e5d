"""The learners, whose updates read from top to bottom, and `exact`."""
