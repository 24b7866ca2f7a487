BIN := .venv/bin
READY := .venv/.ready

.PHONY: help setup demo test test-slow lint bench study figures image

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-10s %s\n", $$1, $$2}' Makefile

$(READY): pyproject.toml constraints.txt scripts/setup.sh
	@bash scripts/setup.sh
	@touch $@

setup: $(READY) ## Build .venv

demo: $(READY) ## Solve the paper's hardest case, and draw it
	$(BIN)/ghostfem run bubble --out results/demo --force

test: $(READY) ## Run the tests, the MPI cross-check included
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: $(READY) ## Run the long checks
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

lint: $(READY) ## Run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY) ## Time ghostfem beside the reference and the direct solver
	$(BIN)/python -m benchmarks

study: $(READY) ## Repeat the paper's experiments at full resolution
	$(BIN)/ghostfem study paper --out results/paper

figures: $(READY) ## Redraw the pictures in docs/ (after `make study`)
	$(BIN)/python scripts/figures.py results/paper

image: ## Build the container image, and run the two-rank cross-check in it
	bash docker/check-image.sh
