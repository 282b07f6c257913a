"""Checkpoints: states as plain data, and the files that hold them."""

from .checkpoint import load, save
from .plain import SCALARS, CheckpointError, restore, resumed, to_plain, unfinished_state
