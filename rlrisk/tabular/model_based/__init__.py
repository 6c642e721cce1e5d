"""Explore, count what happens, and solve the model that the counts estimate."""
