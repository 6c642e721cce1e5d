"""Torch modules: policies and critics, linear in features."""
