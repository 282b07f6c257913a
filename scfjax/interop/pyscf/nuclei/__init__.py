"""How the `one_electron` and `two_electron` terms, and `dipoles`, change with the `positions`."""
