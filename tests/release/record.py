"""Record what a release promises. Run it with that release's package first on the path:

git archive COMMIT scfjax | tar -x -C OLD
PYTHONPATH=OLD:. python -P tests/release/record.py COMMIT
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def record(folder):
    import scfjax
    from tests.release import states, surface

    print("Recording", scfjax.__file__)
    folder.mkdir(exist_ok=True)
    names = sorted(set(surface.public_names()))
    lines = [f"{json.dumps(n)}: {json.dumps(surface.describe(surface.find(n)))}" for n in names]
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    answers = {}
    for name, solve in states.SOLVES.items():
        part = solve(max_steps=states.stored_steps(name), throw=False)
        assert np.all(part.result == scfjax.RESULTS.max_steps_reached), name
        scfjax.save(folder / f"{name}.npz", part)
        whole = solve(max_steps=states.MAX_STEPS)
        answers[name] = {"value": whole.value, "num_evals": whole.stats["num_evals"]}
    mixer, y0 = states.DRIVEN, states.TREE
    scfjax.save(folder / "driven.npz", states.drive(mixer, y0, mixer.init(y0), 5))
    answers["driven"] = states.drive(mixer, y0, mixer.init(y0), 8)[0]
    scfjax.save(folder / "answers.npz", answers)


if __name__ == "__main__":
    record(Path(__file__).parent / sys.argv[1])
