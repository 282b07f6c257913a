# `make demo` and `make test` set up all they need in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip leaves the bytecode to the first import, so only what is used gets compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-thorough test-slow test-gpaw test-accelerator accelerator-quick lint docs

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "not (slow or gpaw or thorough)"

# The manual has a page that needs GPAW.
test-thorough: $(VENV)/has-test $(VENV)/has-gpaw
	$(BIN)/python -m pytest -n 2 --dist worksteal -m "thorough and not slow"

# The benchmarks' checks need every peer.
test-slow: $(VENV)/has-bench $(VENV)/has-gpaw
	$(BIN)/python -m pytest -m slow

# GPAW builds from source, with MPI. .ci/run names the Debian packages that it needs.
test-gpaw: $(VENV)/has-test $(VENV)/has-gpaw
	$(BIN)/python -m pytest -m gpaw

# On JAX's default device. A PYTHON that is given is used as it is, and nothing is installed.
GIVEN := $(filter-out file,$(origin PYTHON))
test-accelerator: $(if $(GIVEN),,$(VENV)/has-test)
	$(if $(GIVEN),$(PYTHON),$(BIN)/python) -m pytest -p tests.accelerator -m "not (slow or gpaw)" \
	  -n logical --maxprocesses 14 --dist load --maxschedchunk 4 --tb short $(ARGS)

accelerator-quick: $(VENV)/has-test
	$(BIN)/python benchmarks/accelerator.py --quick --minutes 15 --json $(VENV)/accelerator.json

lint: $(VENV)/has-test $(VENV)/has-gpaw $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "scfjax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# pip would keep a serial build that is installed already, or take one from its cache.
$(VENV)/has-gpaw: export GPAW_CONFIG ?= $(CURDIR)/.ci/gpaw_config.py
$(VENV)/has-gpaw: pyproject.toml .ci/gpaw_config.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[gpaw]"
	$(BIN)/python -c 'import sys, gpaw.utilities as u; sys.exit(not u.compiled_with_sl())' || { \
	  $(BIN)/python -m pip cache remove gpaw; $(BIN)/python -m pip uninstall --yes gpaw && \
	  $(BIN)/python -m pip install --quiet --no-compile --editable ".[gpaw]"; }
	@touch $@

# One stamp for each extra of pyproject.toml.
.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
