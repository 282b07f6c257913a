"""GPAW's build takes MPI if it finds `mpic++`, and then fails if only MPI's runtime is there."""

mpi = False
