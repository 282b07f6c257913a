"""What is estimated before a solve, mostly from the `free_atom` and its `form_factors`.

A `start` is a `superposition` of atoms with `learned` bonds, an `extrapolation` from past
geometries, or a solution with its `open_shells` split. Free atoms also tell the `cutoffs`, and by
their `tunnelling` the k-points across a vacuum.
"""
