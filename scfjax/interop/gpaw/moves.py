"""Start each SCF cycle from the past ones, when atoms move or the cell changes.

GPAW tells a mixer the new positions, but shows it no orbitals, and builds another for a new cell.
An extension would see more, but the user would have to name it. So the two functions that change
the geometry are wrapped. They act as before on any mixer but ours.
"""

import functools
from typing import Any, NamedTuple

from gpaw.new.ase_interface import ASECalculator
from gpaw.new.calculation import DFT, ReuseWaveFunctionsError

from .extrapolation import Past


class _Handover(NamedTuple):
    """What one geometry leaves to the next."""

    past: Past
    state: Any  # the mixer's


def extrapolate_through_moves(kind: type) -> None:
    """For calculations whose mixer is of this class: see `_Driver` for what it must have."""
    move, reshape = DFT.move_atoms, ASECalculator.create_new_calculation_from_old

    @functools.wraps(move)
    def move_and_extrapolate(dft: Any, atoms: Any) -> Any:
        if not isinstance(dft.scf_loop.mixer, kind):
            return move(dft, atoms)
        handover = _leave(dft)
        dft = move(dft, atoms)
        _arrive(dft, handover)
        return dft

    @functools.wraps(reshape)
    def reshape_and_extrapolate(calc: Any, atoms: Any) -> None:
        if not isinstance(calc.dft.scf_loop.mixer, kind) or not (handover := _leave(calc.dft)):
            return reshape(calc, atoms)
        try:
            reshape(calc, atoms)
        except ReuseWaveFunctionsError:  # GPAW has to make new orbitals, but the density serves.
            handover = handover._replace(past=handover.past._replace(orbitals=()))
            calc.create_new_calculation(atoms)
        _arrive(calc.dft, handover)

    DFT.move_atoms = move_and_extrapolate  # pyright: ignore[reportAttributeAccessIssue]
    ASECalculator.create_new_calculation_from_old = reshape_and_extrapolate  # pyright: ignore[reportAttributeAccessIssue]


def _leave(dft: Any) -> _Handover | None:
    """Nothing, unless the calculation holds a self-consistent solution."""
    loop = dft.scf_loop
    if not (dft.results and loop.update_density_and_potential and dft.ibzwfs.has_wave_functions()):
        return None
    return _Handover(loop.mixer.past.extended(dft, loop.mixer.errors), loop.mixer.state)


def _arrive(dft: Any, handover: _Handover | None) -> None:
    """After a jump, or with no handover, GPAW's own start stands and the mixer begins afresh."""
    driver = dft.scf_loop.mixer
    driver.past, driver.carried = Past(), None
    if handover is None or not handover.past.leads_to(dft):
        return
    driver.past, driver.carried = handover
    handover.past.extrapolate(dft)
    calculator = dft.pot_calc
    calculate = (
        calculator.calculate if dft.ibzwfs.has_occs else calculator.calculate_without_orbitals
    )
    dft.potential, dft.energies, _ = calculate(dft.density, dft.ibzwfs, dft.potential.vHt_x)
