PYTHON ?= python3
BIN := .venv/bin
# Pinned, so that the tests and the shipped policies meet the same torch.
TORCH ?= torch==2.13.0
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: bench docs test quick compiled lint compat

bench: .venv/.base
	$(BIN)/python -m benchmark all

docs: .venv/.docs
	$(BIN)/python -m mkdocs build
	@echo Open build/manual/index.html

test: lint compiled
	$(PYTEST)

quick: lint compiled
	$(PYTEST) -m "not slow"

# Tests start hundreds of processes, each of which would compile our source where Python may not cache it.
compiled: .venv/.dev
	$(BIN)/python -m compileall -q envs controllers leaderboard benchmark

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# ONLY=lowest or ONLY=3.13 runs one installation. TORCH= takes the lowest declared torch, of several GB.
compat:
	$(PYTHON) tests/compat/environments.py --torch "$(TORCH)" $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ .venv/.base

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]" "$(TORCH)"
	touch $@ .venv/.base .venv/.docs
