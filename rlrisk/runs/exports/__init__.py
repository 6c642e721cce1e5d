"""The parts of an export: its modules, the description of its columns, and its check."""
