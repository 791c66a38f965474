PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST ?= .venv-oldest
TESTS ?=
# Containers often turn Python's bytecode cache off. Each process that a test starts would then parse the package again.
TEST_ENV = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE=

.PHONY: demo test oldest lint docs bench

demo: $(VENV)/.core
	$(BIN)/stochfem demo

test: $(VENV)/.dev
	$(TEST_ENV) $(BIN)/python -m pytest -n 2 --dist worksteal

# An old Matplotlib calls pyparsing by names that warn.
oldest: $(OLDEST)/.ready
	$(TEST_ENV) NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba \
		$(OLDEST)/bin/python -m pytest -n 2 --dist worksteal -W ignore::pyparsing.PyparsingDeprecationWarning $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs output/site
	@echo "Open output/site/index.html in a browser."

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run_all.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --only-binary :all: -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary -e ".[$*]"
	touch $@

# Each "name>=version" before the dev extra becomes a pin, so minimums that cannot be installed together fail here.
$(OLDEST)/.ready: pyproject.toml
	test -d $(OLDEST) || $(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^dev = /p' $< | grep -oE '[A-Za-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --prefer-binary -c $(OLDEST)/pins.txt -e ".[dev]"
	touch $@

# A peer that cannot be installed here is skipped by name when the benchmarks run.
PEERS = chaospy iterative_ensemble_smoother ngsolve openturns parafields "scikit-sparse<0.5"

$(VENV)/.bench: $(VENV)/.core
	$(BIN)/pip install --quiet --prefer-binary -e ".[bench]"
	-for peer in $(PEERS); do $(BIN)/pip install --quiet "$$peer"; done
	touch $@
