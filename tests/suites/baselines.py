"""The solvers of scfjax that can be stored as baselines, by suite and label."""

from scfjax import ksdft, mixers, ofdft, trust
from scfjax.suites.suite import read_data

OURS = {
    "maps": {
        "Auto()": mixers.Auto(),
        "Linear(0.5)": mixers.Linear(0.5),
        "Anderson()": mixers.Anderson(),
        "Broyden1()": mixers.Broyden1(),
        "MSBB()": mixers.MSBB(),
        "SQUAREM()": mixers.SQUAREM(),
    },
    "solids": {
        "Auto()": mixers.Auto(),
        "Anderson(), equipped": lambda problem: ksdft.equipped(mixers.Anderson(), problem),
        "Anderson(), Kerker": mixers.Anderson(preconditioner=ksdft.Kerker()),
        "Auto(), bare": mixers.Auto(preconditioner=1.0),
        "Anderson(), bare": mixers.Anderson(),
        "MSBB(), bare": mixers.MSBB(),
    },
    "molecules": {
        "Auto()": trust.Auto(),
        "DIIS()": trust.DIIS(),
        "ODDGTR(), Pulay": trust.ODDGTR(accelerator=trust.Pulay()),
    },
    "orbital_free": {
        "Auto()": ofdft.Auto(),
        "LBFGS()": ofdft.LBFGS(),
        "ConjugateGradient()": ofdft.ConjugateGradient(),
        "TruncatedNewton()": ofdft.TruncatedNewton(),
    },
}
STORED = [(s, label) for s in OURS for label in OURS[s] if label in read_data(f"{s}_baselines")]
