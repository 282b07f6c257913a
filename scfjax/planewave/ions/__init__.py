"""The ions: their potential, and their repulsion."""
