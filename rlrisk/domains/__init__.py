"""The built-in problems, each with its settings, readers and parts of the report."""
