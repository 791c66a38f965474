PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench

demo: $(VENV)/.core
	$(BIN)/stochfem demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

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

# A peer that cannot be installed here is skipped by name when the benchmarks run.
PEERS = chaospy iterative_ensemble_smoother ngsolve openturns parafields "scikit-sparse<0.5"

$(VENV)/.bench: $(VENV)/.core
	$(BIN)/pip install --quiet --prefer-binary -e ".[bench]"
	-for peer in $(PEERS); do $(BIN)/pip install --quiet "$$peer"; done
	touch $@
