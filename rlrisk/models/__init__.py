"""Torch modules: policies and critics, linear and neural."""
