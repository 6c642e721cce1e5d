"""Hedging a short call option when trades cost money."""
