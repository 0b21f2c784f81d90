PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
LOWEST := .venv-lowest

.PHONY: help install run test test-ci test-slow test-gpu test-lowest lint format manual site gallery paper optima compare calibration records derived equations revolution asteroids proofs coverage sets bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## /{printf "  make %-12s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 15) or sys.exit("convexnet needs Python 3.11 to 3.14; name one, as in make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	$(BIN)/python -m compileall -q convexnet
	touch $@

# uv, because the oldest PyTorch is a CUDA build of 5 GB, which pip is slow to install.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 13) or sys.exit("the lower bounds have wheels for Python 3.11 and 3.12; name one, as in make test-lowest PYTHON=python3.11")'
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --requirement $(LOWEST)/pins.txt --editable . pytest hypothesis
	touch $@

install: $(READY) ## Create .venv and install convexnet with all extras

run: $(READY) ## Solve the Minkowski problem, or another: make run ARGS="problem=mahler"
	$(BIN)/python train.py $(ARGS)

test: $(READY) ## Run the quick tests
	$(BIN)/pytest -q -n 2 $(ARGS)

test-ci: $(READY) ## Run the longer tests that CI adds, with all those of released files
	$(BIN)/pytest -q -n 2 -m 'ci and not slow' $(ARGS)
	$(BIN)/pytest -q -n 2 -m slow tests/released

test-slow: $(READY) ## Run the full-size tests, which hold the published figures
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

# It installs nothing, since a GPU's machine may have its own PyTorch and no network.
test-gpu: ## Run every problem and solver on CUDA, and compare values and times with the CPU
	$(if $(wildcard $(READY)),$(BIN)/python,$(PYTHON)) -m experiments.gpu $(ARGS)

test-lowest: $(LOWEST)/.installed ## Run a smoke test with every dependency at its lower bound
	PYTHONDONTWRITEBYTECODE= $(LOWEST)/bin/pytest -q --disable-warnings -m slow tests/test_smoke.py $(ARGS)

manual: $(READY) ## Run every example of the README and the manual in full
	$(BIN)/python -m experiments.manual $(ARGS)

site: $(READY) ## Build the manual and the API reference into a searchable site, in outputs/site
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[site]"
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site . outputs/site
	echo '<meta http-equiv="refresh" content="0; url=docs/site/index.html">' > outputs/site/index.html

gallery: $(READY) ## Solve the gallery's problems, and rewrite its values and pictures
	$(BIN)/python -m experiments.manual --update gallery

paper: $(READY) ## Reproduce the paper's figures and tables; run it again to go on
	$(BIN)/python -m experiments.paper $(ARGS)

optima: $(READY) ## Solve problems with known optima, and print gap, violation and time
	$(BIN)/python -m experiments.optima $(ARGS)

compare: $(READY) ## Run those and manufactured problems beside another commit: ARGS=COMMIT
	$(BIN)/python -m experiments.compare $(ARGS)

calibration: $(READY) ## Compare the remaining gain that runs report with their true gap
	$(BIN)/python -m experiments.calibration $(ARGS)

records: $(READY) ## Find and prove the polytopes of greatest volume with n vertices
	$(BIN)/python -m experiments.records $(ARGS)

derived: $(READY) ## Solve classical problems with derived bodies, and print gap and time
	$(BIN)/python -m experiments.derived $(ARGS)

equations: $(READY) ## Find the shapes of least drag, capacity and Lamé eigenvalue
	$(BIN)/python -m experiments.equations $(ARGS)

revolution: $(READY) ## Find the optimal bodies of revolution for eigenvalues, torsion and drag
	$(BIN)/python -m experiments.revolution $(ARGS)

asteroids: $(READY) ## Count how often the errors from light curves cover the truth: ARGS=FILE
	$(BIN)/python -m experiments.asteroids $(ARGS)

proofs: $(READY) ## Find the records again, and prove them
	$(BIN)/python -m experiments.proofs $(ARGS)

coverage: $(READY) ## Count how often a fit's standard errors cover the true sizes
	$(BIN)/python -m experiments.coverage $(ARGS)

sets: $(READY) ## Measure the volumes, coverages and times of sets from samples
	$(BIN)/python -m experiments.sets $(ARGS)

bench: $(READY) ## Measure speed and memory, also against the paper's method
	$(BIN)/python -m experiments.bench $(ARGS)

lint: $(READY) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY) ## Reformat the code
	$(BIN)/ruff check --quiet --fix-only .
	$(BIN)/ruff format --quiet .
