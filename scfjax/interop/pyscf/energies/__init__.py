"""The energy of a mean-field object, for JAX."""
