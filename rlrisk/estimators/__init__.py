"""From samples to the mean, the variance and their gradients."""
