"""The ions: `potential` puts together the `structure_factor` of each species' `sites`, and
`ewald`'s sum over `pairs`.
"""
