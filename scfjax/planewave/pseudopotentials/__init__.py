"""Local and norm-conserving pseudopotentials, and their files."""
