"""The parts of a mean-field energy.

In JAX there are the `integrals`, and `libxc` or other `functionals` on `grids`, which follow the
atoms by a `partition`. What PySCF builds on the `host` is differentiated through its `partials`.
A plain solve calls libxc between its programs, in `stepwise` builds.
"""
