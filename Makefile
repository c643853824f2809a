# Each target sets up what it needs in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
PYTEST ?= $(BIN)/pytest

.PHONY: demo test test-kernels lint docs notebooks bench

demo: .venv/installed
	$(BIN)/python docs/demo.py

test: .venv/installed-test
	$(PYTEST) -q -n 2 --dist loadfile

# The quick tests again, under Numba's bounds checks and compiled for a processor without AVX.
test-kernels: .venv/installed-test
	NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic $(PYTEST) -q -n 2 --dist loadfile -m "not slow"

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site, in build/docs. Any warning or broken link between its pages fails the build.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

# They are committed with their outputs.
notebooks: .venv/installed-test
	$(BIN)/python docs/run_notebooks.py

bench: .venv/installed-bench
	$(BIN)/python -m bench.peers

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
