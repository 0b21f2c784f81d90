PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: help install run test test-slow lint format paper bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## /{printf "  make %-10s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("convexnet needs Python 3.11 to 3.13; name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q convexnet
	touch $@

install: $(READY) ## Create .venv and install convexnet with all extras

run: $(READY) ## Solve the Minkowski problem, or another: make run ARGS="problem=mahler"
	$(BIN)/python train.py $(ARGS)

test: $(READY) ## Run the tests, in about five minutes
	$(BIN)/pytest -q -n 2 $(ARGS)

test-slow: $(READY) ## Run the full-size tests, which hold the published figures
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

paper: $(READY) ## Reproduce the paper's figures and tables; run it again to go on
	$(BIN)/python -m experiments.paper $(ARGS)

bench: $(READY) ## Measure speed and memory against the paper's method
	$(BIN)/python -m experiments.bench $(ARGS)

lint: $(READY) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY) ## Reformat the code
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format --quiet .
