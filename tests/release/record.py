"""Record what a release promises. Run it with that release's package first on the path:

git archive COMMIT | tar -x -C OLD --exclude tests
PYTHONPATH=OLD:. python -P tests/release/record.py COMMIT
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def record_surface():
    """It takes the place of the last release's."""
    import scfjax
    from tests.release import surface

    print("Recording", scfjax.__file__)
    shown = surface.words_of_the_manual(Path(scfjax.__file__).parent.parent)
    found = {n: surface.describe(surface.find(n), shown) for n in sorted({*surface.public_names()})}
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in found.items()]
    Path(__file__).with_name("surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_checkpoints(folder):
    import scfjax
    from tests.release import states
    from tests.release.problems import problems

    folder.mkdir()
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
    scfjax.save(folder / "problems.npz", problems())
    scfjax.save(folder / "answers.npz", answers)


if __name__ == "__main__":
    record_surface()
    record_checkpoints(Path(__file__).parent / sys.argv[1])
