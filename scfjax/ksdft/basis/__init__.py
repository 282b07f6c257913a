"""The plane waves at each k-point, the k-mesh, and the symmetry that reduces it."""
