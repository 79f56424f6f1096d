PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
EXTRAS ?= dev
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c $(CONSTRAINTS)

# Every notebook and worker imports torch and scanpy anew, which is slow without cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-newest test-oldest test-install lint docs tutorials bench quality gpu-check

demo: $(VENV)/.base
	$(BIN)/python examples/demo.py

test: $(VENV)/.$(EXTRAS)
	OMP_NUM_THREADS=1 NUMBA_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

# constraints.txt pins only torch and mudata on this Python. squidpy would hold scanpy back, so its tests skip.
test-newest:
	$(MAKE) test PYTHON=$(or $(NEWEST_PYTHON),python3.13) VENV=.venv-newest EXTRAS=cellrank,dask,data,test

test-oldest:
	$(MAKE) test VENV=.venv-oldest CONSTRAINTS=constraints-oldest.txt EXTRAS=test

test-install:
	PYTHON=$(PYTHON) bash .ci/installs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build/html

# Runs the notebooks and keeps their new output.
tutorials: $(VENV)/.dev
	$(BIN)/python -m tests.test_tutorials

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.linear

quality: $(VENV)/.bench
	$(BIN)/python -m benchmarks.quality

gpu-check: $(VENV)/.base
	$(BIN)/python -m benchmarks.gpu_check

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) -e .
	touch $@

# One marker for each set of extras.
$(VENV)/.%: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) -e ".[$*]"
	$(BIN)/python -m compileall -qq -j0 $(VENV)/lib || true  # some packages ship files for other Pythons
	touch $@
