"""What to hold, from a file of prices."""
