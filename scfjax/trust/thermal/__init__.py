"""Fermi-Dirac occupations: the SCF `map`, and its fixed point, the least `free_energy`."""
