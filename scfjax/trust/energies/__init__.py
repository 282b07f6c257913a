"""Energies of a density matrix."""
