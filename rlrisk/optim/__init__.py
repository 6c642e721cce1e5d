"""Schedules, projections, timescales, the multiplier and the Newton preconditioner."""
