"""Models of the inverse dielectric operator, for the mixer."""
