"""The two tables of the README, which repeat stored figures: a task, scfjax, and its peer."""

from functools import partial

from .stored import cell

gpaw = partial(cell, "gpaw_auto", "totals", "Unseen")
molecules = partial(cell, "trust_states", "sets", "Unseen")


def right_answers():
    mixer = partial(cell, "mixers_profile", "solvers", heading="Right")
    scipy = max(mixer(f"SciPy {name}") for name in ("anderson", "broyden1", "broyden2"))
    lower, equal, higher = map(molecules, ("Lower", "Equal", "Higher"))
    solids = partial(cell, "suites_baselines", "solids", heading="Right")
    orbital_free = partial(cell, "ofdft_answers", "solvers")
    return [
        (
            f"The wanted point of {cell('mixers_profile', 'solvers', 'Auto', 'Of')} fixed-point "
            "problems, on which the default was developed",
            mixer("Auto"),
            f"jaxopt, tuned: {mixer('jaxopt Anderson')}. SciPy, tuned: {scipy}",
        ),
        (
            f"An energy at least as low as the other code's, for {lower + equal + higher} "
            "open-shell and stretched molecules, all but three of them unseen",
            lower + equal,
            f"PySCF's Newton solver with restarts: {equal + higher}",
        ),
        (
            f"Convergence of {gpaw('Cases')} unseen magnets and atoms in GPAW",
            gpaw("Auto converges"),
            f"GPAW's default mixer: {gpaw('msr1 converges')}",
        ),
        (
            "The lowest known state of the suite's 26 Kohn-Sham solids, magnets and atoms",
            solids("Auto()"),
            f"Quantum ESPRESSO with local-TF mixing: {solids('pw.x, local-TF')}",
        ),
        (
            f"The minimum of {orbital_free('`ofdft.Auto`', 'Of')} orbital-free problems, with nine "
            "functionals that the default was developed on",
            orbital_free("`ofdft.Auto`", "Right"),
            f"DFTpy's best solver: {orbital_free('DFTpy, the best of three solvers', 'Right')}",
        ),
    ]


def costs():
    hard = partial(cell, "trust_speed", "hard", heading="Later (s)")
    espresso = partial(cell, "ksdft_espresso", "cases", "All")
    aluminium = partial(cell, "ofdft_speed", "codes", heading="Later (s)")
    dftpy = (aluminium(f"DFTpy, {x}") for x in ("truncated Newton", "conjugate gradients"))
    bulk, wire = (
        partial(cell, "ofdft_counts", "cells", x)
        for x in ("1848 rattled Al atoms", "Wire of 4 atoms")
    )
    ensemble = partial(cell, "study_speed", "codes", heading="Later (s)")
    their_builds, their_iterations, best = "PySCF's builds", "pw.x's", "The paper's best"
    return [
        (
            "Builds of the Fock matrix or its response, for those molecules",
            molecules("Builds"),
            f"PySCF's Newton solver: {molecules(their_builds)}",
        ),
        (
            "Ten hard molecules to a stable minimum",
            f"{hard('`trust.Auto()`')} s",
            f"PySCF's Newton solver: {hard('PySCF, Newton with restarts')} s",
        ),
        (
            "SCF iterations for those magnets and atoms",
            gpaw("Auto"),
            f"GPAW's default mixer: {gpaw('msr1')}, counting 80 for each failure",
        ),
        (
            "SCF iterations for ten solids and atoms in `ksdft`",
            espresso("Iterations"),
            f"Quantum ESPRESSO: {espresso(their_iterations)}",
        ),
        (
            "Orbital-free ground state of 256 Al atoms, with Wang-Teter",
            f"{aluminium('scfjax')} s",
            f"DFTpy: {min(dftpy, key=float)} s",
        ),
        (
            "FFTs for 1848 rattled Al atoms, and for a wire",
            f"{bulk('FFTs')} and {wire('FFTs')}",
            f"The paper's best preconditioners: {bulk(best)} and {wire(best)}",
        ),
        (
            "256 Broyden solves under `vmap`",
            f"{ensemble('`jax.jit(jax.vmap(solve))`')} s",
            f"A loop over SciPy: {ensemble('A loop over SciPy')} s",
        ),
    ]


HEADLINES = {"right answers": right_answers, "costs": costs}
