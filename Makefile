PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/pip install --quiet
PYTEST := $(BIN)/pytest --numprocesses logical --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all types quick-tests slow-tests floor-test newest-test pins bench reference picture

demo: $(VENV)/installed
	$(BIN)/distrecon demo

test: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) --no-print-directory --jobs 2 types quick-tests

test-all: test
	$(MAKE) --no-print-directory --jobs 2 slow-tests floor-test newest-test

types: $(VENV)/installed-dev
	$(BIN)/mypy

quick-tests: $(VENV)/installed-dev
	$(PYTEST) -m "not slow"

slow-tests: $(VENV)/installed-dev
	$(PYTEST) -m slow

# Every demo from the built wheel, outside the checkout, with no extras and each dependency at its lowest or newest version.
floor-test: RESOLUTION := lowest-direct
newest-test: RESOLUTION := highest
floor-test newest-test: $(VENV)/installed-dev
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(BIN)/uv venv --quiet --python $(BIN)/python "$$scratch/env"; \
	$(BIN)/uv build --quiet --python $(BIN)/python --no-build-isolation --wheel --out-dir "$$scratch"; \
	$(BIN)/uv pip install --quiet --python "$$scratch/env" --resolution $(RESOLUTION) \
		--requirements pyproject.toml "$$scratch"/distrecon-*.whl; \
	cd "$$scratch"; \
	for kind in qsm dsi t2 lipid tgv; do \
		OPENBLAS_THREAD_TIMEOUT=4 env/bin/distrecon demo $$kind --output $$kind --quiet; \
	done

# Add UPGRADE=--upgrade to move every package to its newest version.
pins: $(VENV)/installed-dev
	$(BIN)/uv pip compile --quiet pyproject.toml --extra dev --universal --python-version 3.11 $(UPGRADE) \
		--no-header --no-annotate --output-file requirements-dev.txt

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks

reference: $(VENV)/installed-dev
	$(BIN)/python -m distrecon.cli.reference > docs/reference.md
	$(BIN)/python -m distrecon.api.write_keywords
	$(BIN)/ruff format --quiet distrecon/api/keywords.py
	$(BIN)/python -m distrecon.cli.kernels

picture: $(VENV)/installed
	PATH="$(abspath $(BIN)):$$PATH" python docs/picture.py docs

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml requirements-dev.txt | $(BIN)/pip
	$(INSTALL) --no-deps --requirement requirements-dev.txt
	$(INSTALL) --no-deps --no-build-isolation --editable .
	touch $@ $(VENV)/installed
