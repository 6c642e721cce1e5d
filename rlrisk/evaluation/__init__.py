"""Fresh measurements of saved policies, verdicts and the report."""
