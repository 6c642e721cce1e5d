"""Signals on a grid of junctions."""
