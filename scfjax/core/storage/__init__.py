"""Checkpoints: states as plain data, and the files that hold them."""

from .checkpoint import load, save
from .plain import (
    SCALARS,
    CheckpointError,
    earlier_state,
    restore,
    restore_state,
    restore_warm,
    to_plain,
    unfinished_state,
)
