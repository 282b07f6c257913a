"""The manifold of idempotent density matrices, and coordinates on it.

`frame` is the manifold, `rotations` its coordinates and `irreps` the symmetry that it may keep.
`padded_frame` is the manifold within an ensemble. `sites` and `spin_patterns` see a point atom by
atom. `canonical`, `degeneracy` and `derivative_order` give orbitals derivatives that hold at
degenerate levels. All use the `products`.
"""

from .canonical import canonicalise, keep_canonical
from .frame import Frame, Orbitals, Point
from .irreps import Irreps
from .padded_frame import PaddedFrame, Sizes
from .products import expand, sandwich
from .rotations import LEAST_GAP, Angles, Rotations
from .sites import Sites
from .spin_patterns import SiteSpins
