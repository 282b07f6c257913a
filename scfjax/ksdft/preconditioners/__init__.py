"""Models of the inverse dielectric operator for the mixer, and the `defaults` among them.

`dielectric` has published ones. `polarisable` uses the bands' `susceptibility` on a `half_grid`.
All hold only numbers, until their `binding` to a problem.
"""
