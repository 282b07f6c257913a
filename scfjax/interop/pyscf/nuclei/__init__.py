"""How a molecule's matrices change with the positions of the nuclei."""
