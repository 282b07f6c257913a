"""Tables 2 to 5 of Hung, Huang and Carter (2012): inner iterations / evaluations / FFTs."""

import functools

import numpy as np
from ase.build import bulk

from scfjax import ofdft
from scfjax.interop import ase as scfjax_ase
from scfjax.planewave import HARTREE
from tests.reference import pseudo_file, structure

NONE = "no convergence"
PRINTED = {
    2: {
        "L0+J0": ("7/6/222", "8/7/3237"),
        "L0": ("8/6/240", "8/7/3237"),
        "vW": ("8/7/256", "8/7/3237"),
        "vW+J0": ("8/8/272", "8/7/3237"),
        "TF0vW": ("10/8/308", "10/9/4117"),
        "TF0vW+J0": ("11/8/326", "10/7/3679"),
        "L+J": ("20/9/504", "20/9/6359"),
        "L": ("22/9/540", "26/10/7904"),
        "None": ("57/11/1088", "54/10/13648"),
        "TF": ("63/10/1168", "63/10/15637"),
        "WGC+J (CG)": ("15/8/1456", "indefinite"),
        "WGC (CG)": ("12/10/1402", "indefinite"),
        "TFvW+J (CG)": ("18/10/760", "18/10/6264"),
        "TFvW (CG)": ("15/8/494", "17/10/5933"),
        "J (CG)": ("884/99/38134", "875/99/234636"),
    },
    3: {
        "L0+J0": ("12/8/344", "16/9/432"),
        "vW+J0": ("15/8/398", "19/8/470"),
        "TF0vW+J0": ("18/9/468", "22/9/540"),
        "L+J": ("25/9/594", "47/11/1022"),
        "None": ("77/12/1424", "95/17/1792"),
        "TF": ("85/12/1552", "113/15/2048"),
        "L0": ("84/12/1704", "95/12/1902"),
        "L": ("84/12/1704", "142/15/2796"),
        "TF0vW": ("92/12/1848", "94/12/1884"),
        "vW": ("723/54/13878", "963/58/18262"),
        "TFvW (CG)": ("81/13/2520", "91/11/2830"),
        "TFvW+J (CG)": ("17/10/764", "23/12/1024"),
    },
    4: {
        "L0": ("24/11/608", "50/11/1076"),
        "TF0vW": ("26/13/676", "47/13/1054"),
        "None": ("209/26/3760", "121/15/2176"),
        "L0+J0": ("315/63/6678", "383/50/7694"),
        "vW+J0": ("391/64/8062", "292/41/5912"),
        "TF0vW+J0": (NONE, "360/50/7280"),
        "TFvW (CG)": ("126/18/3444", "140/15/3854"),
        "TFvW+J (CG)": ("20/19/1704", "26/19/2212"),
    },
    5: {
        "L0": ("26/17/34333", "103/19/101340"),
        "None": ("139/18/130255", "124/16/108932"),
        "TF0vW": ("195/36/206483", "64/17/65739"),
        "vW+J0": (NONE, "282/39/238239"),
        "TF0vW+J0": (NONE, "305/47/247074"),
        "L0+J0": (NONE, "632/68/477428"),
        "TFvW (CG)": ("239/27/237354", "103/16/103413"),
        "TFvW+J (CG)": ("56/26/73694", "21/20/35319"),
    },
}
FACTOR = 1.3  # Costs within it agree.
WITH_WGC99 = {(2, 0), (3, 0), (4, 0), (4, 1)}
# Rounding alone moves the inner steps of these from 91 to 181, 546 to 737, and 33 to 43.
WIDER = {(2, 0, "J (CG)"): 1.7, (2, 1, "J (CG)"): 1.7, (3, 0, "vW"): 1.5, (5, 0, "L0"): 1.5}
# Our own counts, by table, column and row, where they are not the paper's. docs/papers.md says why.
DIFFERENT = {
    (2, 0, "J (CG)"): "130/11/3100",
    (2, 1, "J (CG)"): "130/11/16000",
    (2, 1, "WGC (CG)"): "7/7/2481",
    (2, 1, "WGC+J (CG)"): "10/8/3245",
    (3, 1, "L0+J0"): "26/10/270",
    (3, 1, "None"): "75/11/518",
    (3, 1, "vW"): "685/16/5578",
    (4, 0, "L0+J0"): "37/14/891",
    (4, 0, "None"): "157/13/2721",
    (4, 0, "TF0vW+J0"): "27/11/663",
    (4, 0, "TFvW (CG)"): "53/14/1715",
    (4, 0, "TFvW+J (CG)"): "59/16/2587",
    (4, 0, "vW+J0"): "30/13/749",
    (4, 1, "L0"): "25/11/627",
    (4, 1, "L0+J0"): "35/14/855",
    (4, 1, "TF0vW"): "23/11/591",
    (4, 1, "TF0vW+J0"): "35/11/807",
    (4, 1, "TFvW (CG)"): "44/12/1499",
    (4, 1, "vW+J0"): "122/16/2453",
    (5, 0, "L0+J0"): "33/17/5517",
    (5, 0, "TF0vW"): "27/13/4415",
    (5, 0, "TF0vW+J0"): "28/15/4744",
    (5, 0, "TFvW (CG)"): "40/15/6580",
    (5, 0, "vW+J0"): "24/14/4191",
    (5, 1, "L0"): "85/14/10962",
    (5, 1, "L0+J0"): "94/13/11852",
    (5, 1, "TF0vW+J0"): "51/15/7297",
    (5, 1, "TFvW (CG)"): "60/15/8972",
    (5, 1, "TFvW+J (CG)"): "81/15/12573",
    (5, 1, "vW+J0"): "164/14/19731",
}


def columns(number):
    """For each column of a table: its title, the atoms and the kinetic functional."""
    forms = ("direct", "chain-rule")
    if number == 2:
        al4 = structure("al4")
        return [("WGC99", al4, ofdft.WGC99(reference_density=0.02844)), ("HC", al4, hc("direct"))]
    if number == 3:
        shaken = bulk("Al", a=3.97, cubic=True).repeat((6, 7, 11))
        shaken.positions += np.random.default_rng(0).normal(0, 0.25, shaken.positions.shape)
        return [
            ("σ = 0.1", structure("al1848-rattled"), ofdft.WGC99(reference_density=0.02844)),
            ("σ = 0.25, Wang-Teter", shaken, ofdft.WT()),
        ]
    return [(form, structure("al4-wire"), (damped if number == 4 else hc)(form)) for form in forms]


def hc(form):
    return ofdft.HC(lam=0.0, beta=0.51, vw_form=form)


def damped(form):
    return ofdft.WGC99(reference_density=0.02844, vacuum_damping=True, vw_form=form)


@functools.cache
def measure(number, column, name):
    """Inner iterations, evaluations and FFTs, with the inner tolerance that fits the paper."""
    _, atoms, kinetic = columns(number)[column]
    preconditioner = ofdft.preconditioners.from_name(name, hartree=0.5)
    sol = ofdft.minimise(
        scfjax_ase.system(atoms, {"Al": pseudo_file("al.lda.recpot")}, cutoff=600),
        kinetic,
        ofdft.TruncatedNewton(preconditioner, forcing=0.1**0.5, max_inner=50, tighten=False),
        tol=1e-6,
        energy_tol=1e-5 / HARTREE if number > 3 else None,
        max_steps=100,
        throw=False,
    )
    counts = (sol.stats[count] for count in ("num_inner", "num_evals", "num_ffts"))
    return "/".join(map(str, counts)) if sol.converged else NONE


def cost(number, column, cell):
    """FFTs; but with another functional than WGC99 an evaluation is not as dear as theirs."""
    if cell in (NONE, "indefinite"):
        return np.inf
    inner, evaluations, ffts = map(int, cell.split("/"))
    return ffts if (number, column) in WITH_WGC99 else inner + evaluations
