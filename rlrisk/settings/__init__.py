"""The sections of a config, and the registry of their kinds. Nothing here imports torch."""
