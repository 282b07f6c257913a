"""The density minimisers.

base.py        The step that they share: an evaluation, the line search, and a new direction
state.py       What a step hands to the next
stopping.py    When to stop
auto.py        The default
lbfgs.py, conjugate_gradient.py, truncated_newton.py   The published directions
optimistix.py  Any of optimistix's minimisers
"""
