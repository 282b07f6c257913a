"""From a Hamiltonian to its bands, their occupations and their density."""
