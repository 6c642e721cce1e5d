"""The sending rate into a bottleneck queue."""
