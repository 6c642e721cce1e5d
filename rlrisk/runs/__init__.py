"""The run directory: its files, checkpoints and curves."""
