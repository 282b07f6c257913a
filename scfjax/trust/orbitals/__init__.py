"""The manifold of idempotent density matrices, and coordinates on it."""
