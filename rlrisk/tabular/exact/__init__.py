"""Answers computed from a tabular model. No learner imports this."""
