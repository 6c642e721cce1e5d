"""What is controlled: one file a simulator, and the reader of model files."""
