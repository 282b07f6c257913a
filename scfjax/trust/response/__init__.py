"""The derivatives of a minimum, and of its canonical orbitals."""
