"""Different systems in arrays of one layout, for `scfjax.stack`.

`species` gives each member's species a slot, `potentials` gives a slot's potentials one form, and
`arrays` lengthens an array.
"""
