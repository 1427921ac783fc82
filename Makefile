PYTHON ?= python3
NEWEST ?= python3.15
SUITE ?= test-all
VENV ?= .venv
BIN = $(VENV)/bin
# Tests spend most of their time compiling, so XLA does not optimise and the workers share a cache.
PYTEST = XLA_FLAGS="--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1" \
	JAX_TRACEBACK_IN_LOCATIONS_LIMIT=0 OPENBLAS_NUM_THREADS=1 \
	PYTHONDONTWRITEBYTECODE= PYTHONPYCACHEPREFIX=$(abspath $(VENV))/bytecode \
	JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.2 \
	$(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-slow test-all test-oldest test-newest test-wheel lint docs benchmark notebooks

demo: $(VENV)/has-demo
	$(BIN)/python examples/demo.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-test
	$(PYTEST) -m "slow and not exhaustive"

test-all: $(VENV)/has-test
	$(PYTEST)

test-oldest:
	$(MAKE) $(SUITE) VENV=.venv-oldest PIP_CONSTRAINT=$(abspath tests/oldest.txt)

test-newest:
	$(MAKE) $(SUITE) VENV=.venv-newest PYTHON=$(NEWEST)

test-wheel:
	PYTHON=$(PYTHON) tests/wheel.sh

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: $(VENV)/has-notebooks
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
