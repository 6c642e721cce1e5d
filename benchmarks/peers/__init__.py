"""Speed beside the fastest peers, each measured in the same run."""
