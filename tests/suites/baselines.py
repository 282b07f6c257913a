"""Those of the stored baselines that are scfjax's own, by suite and label."""

from scfjax import mixers, ofdft, trust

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
    },
    "molecules": {
        "Auto()": trust.Auto(),
    },
    "orbital_free": {
        "Auto()": ofdft.Auto(),
        "LBFGS()": ofdft.LBFGS(),
    },
}
