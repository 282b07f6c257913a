"""The Kohn-Sham Hamiltonian at one k-point."""
