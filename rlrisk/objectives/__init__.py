"""What is measured (the criterion) and what is wanted of it (the objective)."""
