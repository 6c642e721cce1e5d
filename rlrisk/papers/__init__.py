"""The methods of the other papers, each with its own settings."""
