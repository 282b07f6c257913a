"""What follows from a converged density: `forces` and stress, `energies` and atomic `moments`."""
