"""Dynamic programming on the total so far: the best of all policies for the risk of a total."""
