"""A whole config, from a file to validated settings. Nothing here imports torch."""
