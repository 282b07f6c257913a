"""Pseudopotentials.

local.py            Local ones, analytic or from a table
norm_conserving.py  Those with nonlocal projectors
goedecker.py        The analytic ones of Goedecker, Teter and Hutter
readers/            Their files
provenance.py       The functional that one was made for
cutoffs.py          The grid that one needs
elements.py         Symbols, radii and valences
"""
