"""The package as a user installs it."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.test_manual import ROOT, code_of

EXTRAS = ("ase", "pyscf", "gpaw", "matplotlib", "pandas", "xarray", "optax")


def run(*command, cwd):
    hidden = ("PYTHONPATH", "JAX_ENABLE_X64")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.thorough
def test_a_gradient_of_members_that_branch_needs_no_other_import():
    code = """
import jax, jax.numpy as jnp, numpy as np
from scfjax import trust
hopping = np.diag(np.linspace(0, 2, 4)) - np.eye(4, k=1) - np.eye(4, k=-1)
def first(a, c):
    def energy(d):
        return jnp.vdot(hopping, d) + jax.lax.cond(c, lambda: a * d[0, 0], lambda: a * d[1, 1])
    return trust.minimise(trust.Problem(np.eye(4), 4, energy), trust.DIIS(), tol=1e-5).value[0, 0]
total = jax.jit(lambda a: jax.vmap(first, (None, 0))(a, jnp.array([True, False])).sum())
print(jax.jit(jax.grad(total))(0.3), (total(0.31) - total(0.29)) / 0.02)
"""
    found, expected = map(float, run(sys.executable, "-c", code, cwd=ROOT).split())
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.thorough
def test_a_molecule_imports_no_other_family():
    code = """
import sys
from pyscf import gto, scf
from scfjax.interop.pyscf import solve
assert solve(scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", verbose=0))).stable
print(*sys.modules)
"""
    loaded = set(run(sys.executable, "-c", code, cwd=ROOT).split())
    assert "scfjax.trust" in loaded
    assert not loaded & {"scfjax.mixers", "scfjax.ofdft", "lineax", "chex"}


def test_import_needs_no_extra_and_touches_no_device():
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
import jax
before = dict(jax.config.values)
import scfjax
from scfjax import suites
assert len(suites.score(dict(), "maps").ranking) > 1
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # refused once anything has been computed
for name in ("interop.ase", "interop.pyscf", "interop.gpaw", "plot"):
    try:
        __import__("scfjax." + name)
    except ImportError as error:
        print(error)
"""
    messages = run(sys.executable, "-c", code, cwd=ROOT).splitlines()
    for extra, message in zip(("ase", "pyscf", "gpaw", "plot"), messages, strict=True):
        assert f"[{extra}]" in message


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_readme(source, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    python = tmp_path / "env" / "bin" / "python"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
        (target,) = tmp_path.glob("scfjax-*.whl")
    elif (ROOT / ".git").exists():
        target = f"git+{ROOT.resolve().as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(python, "-m", "pip", "install", "--no-deps", target, cwd=tmp_path)
    # Borrow the dependencies. A path added like this does not bring the editable install along.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    code = code_of(ROOT / "README.md")
    code += "\nfrom scfjax import suites\nprint([suites.score({}, x) for x in suites.NAMES])"
    code += "\nprint(scfjax.__file__)"
    (tmp_path / "readme.py").write_text(code, encoding="utf-8")
    installed = Path(run(python, "readme.py", cwd=tmp_path).splitlines()[-1])
    assert installed.is_relative_to(packages.resolve())
    assert installed.with_name("py.typed").exists()
