"""Constrained average-cost problems by measure-valued gradients (GERAD G-2003-51)."""
