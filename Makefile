PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench

demo: $(VENV)/.core
	$(BIN)/python examples/aquifer.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/run_all.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --only-binary :all: -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --prefer-binary -e ".[dev]"
	touch $@

# A peer that cannot be installed here is skipped by name when the benchmarks run.
$(VENV)/.bench: $(VENV)/.core
	$(BIN)/pip install --quiet --prefer-binary -e ".[bench]"
	-for peer in chaospy ngsolve openturns parafields "scikit-sparse<0.5"; do $(BIN)/pip install --quiet "$$peer"; done
	touch $@
