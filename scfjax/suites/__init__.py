"""A public test for convergers: `score` ranks any solver beside stored baselines."""

# scoring.py, outside.py   Run the solvers: ours in a study, and any other code in Python
# scores.py                The ranking, the table and the profile
# suite.py                 What a suite and a case are
# maps.py, solids.py, molecules.py, orbital_free.py   The four suites; answers.py solves the maps
# data/                    Their structures and references, and the baselines

from .scores import Score
from .scoring import score
from .suite import NAMES, Case, Suite, load

__all__ = ["NAMES", "Case", "Score", "Suite", "load", "score"]
