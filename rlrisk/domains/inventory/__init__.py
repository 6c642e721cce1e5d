"""Ordering stock against random demand."""
