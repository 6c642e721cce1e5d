"""Parking on the way to a destination."""
