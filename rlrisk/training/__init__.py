"""How a run spends its steps round a learner: starts, one long optimisation, and a check."""
