"""The ions: `potential` puts together their `structure_factor` and `ewald`'s sum over `pairs`."""
