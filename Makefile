BIN := .venv/bin
READY := .venv/.ready
REFERENCE := .venv/.reference
SPHINX := .venv/.sphinx

.PHONY: help setup demo test test-slow test-exhaustive test-lowest lint docs bench study gallery figures image

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-10s %s\n", $$1, $$2}' Makefile

SETUP_FILES := pyproject.toml constraints.txt scripts/setup.sh

$(READY): $(SETUP_FILES)
	@bash scripts/setup.sh

# The script makes this file only if it gets the reference, so a failed attempt is repeated.
$(REFERENCE): $(SETUP_FILES) conda-forge.txt scripts/fenicsx_venv.sh
	@bash scripts/setup.sh reference

$(SPHINX): $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[docs]"
	@touch $@

setup: $(REFERENCE) ## Build .venv, with FEniCSx and MPI where they can be had

demo: $(READY) ## Solve the paper's hardest case, and draw it
	$(BIN)/ghostfem run bubble --out results/demo --force

test: $(REFERENCE) ## Run the tests, the MPI cross-check included
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: $(REFERENCE) ## Run the long checks
	$(BIN)/pytest -q -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: $(REFERENCE) ## Run the checks that are too long for CI, such as each shipped case's cross-check
	$(BIN)/pytest -q -m exhaustive

test-lowest: $(READY) ## Test the lowest declared version of each dependency, on Python 3.11
	$(BIN)/pytest -q -m exhaustive tests/test_installation.py

lint: $(READY) ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(SPHINX) ## Build the manual into site/. A warning is an error
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

bench: $(REFERENCE) ## Time ghostfem beside its peers and the reference
	$(BIN)/python -m benchmarks

study: $(READY) ## Repeat the paper's experiments at full resolution
	$(BIN)/ghostfem study paper --out results/paper

gallery: $(READY) ## Solve the shipped cases, and redraw the gallery
	$(BIN)/python scripts/figures.py

figures: gallery ## Redraw all pictures in docs/ (after `make study`)
	$(BIN)/python scripts/figures.py results/paper
	$(BIN)/python scripts/any_debye_length.py

image: ## Build the container image, and run a cross-check and the compose services in it
	bash docker/check-image.sh
