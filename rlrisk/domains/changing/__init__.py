"""A model file whose probabilities change during the run."""
