"""Training through skorch, the same for every architecture."""
