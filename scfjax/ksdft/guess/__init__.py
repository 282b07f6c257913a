"""The density and the orbitals that a solve starts from."""
