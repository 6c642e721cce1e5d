"""A two-state model with two limited costs."""
