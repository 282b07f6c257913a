"""The code in the README and the docs, and every example, runs as printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.published import hold

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("examples/*.py")),
]


def code_of(path):
    text = path.read_text(encoding="utf-8")
    return (
        text if path.suffix == ".py" else "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    )


def marked(path):
    marks = pytest.mark.slow if path.suffix == ".py" else pytest.mark.thorough
    return pytest.param(path, id=path.relative_to(ROOT).as_posix(), marks=marks)


@pytest.mark.parametrize("path", list(map(marked, filter(code_of, PAGES))))
def test_runs(path, tmp_path):
    (tmp_path / "page.py").write_text(code_of(path), encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    if path.parent.name != "docs":  # as in a user's shell, without the flags that compile quickly
        environment["XLA_FLAGS"] = ""
    command = [sys.executable, "page.py"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    if path.name.startswith("tune_"):
        [found] = re.findall(r"Held out: (\d+) .* and (\d+) tuned", output)
        for count, heading in zip(found, ("Published settings", "Tuned"), strict=True):
            hold(int(count), "tuning/examples", path.name, heading)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["ensembles.md", "relaxation.md"])
def test_long_blocks_run(page, tmp_path):
    """Those marked `py` are too slow for CI. On other pages they are sketches."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```py(?:thon)?\n(.*?)```", text, re.S))
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
