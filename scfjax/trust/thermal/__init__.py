"""Molecules at finite temperature, with Fermi-Dirac occupations."""
