"""Samplers that run a policy on a problem, in compiled loops or step by step."""
