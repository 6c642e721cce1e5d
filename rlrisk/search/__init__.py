"""What takes a learner from its first policy to one that meets the limits."""
