"""Compiled loops that run a policy on a simulator."""
