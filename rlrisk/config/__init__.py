"""Validated settings. Nothing here imports torch, so a bad config is refused at once."""
