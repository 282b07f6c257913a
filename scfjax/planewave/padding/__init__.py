"""Different systems in arrays of one layout, for `scfjax.stack`.

`systems` pads a system, `species` gives each member's species a slot, and `potentials` gives a
slot's potentials one form.
"""
