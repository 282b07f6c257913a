"""The `plane_waves` at the `kpoints`, and the algebra of `orbitals` in them.

`symmetry` reduces the k-mesh, and `unfolding` restores it. `batches` loops over bands, and
`kpoint_loops` over spins and k-points, as suits the devices.
"""
