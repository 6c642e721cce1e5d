"""What is controlled: tabular models, compiled simulators and environments."""
