"""GPAW's build for the tests: with MPI, and with ScaLAPACK, without which it splits no bands."""

mpi = scalapack = True
compiler = "mpic++"
libraries = ["xc", "scalapack-openmpi"]
extra_compile_args = ["-g0"]  # no debugging symbols: they only slow the build
