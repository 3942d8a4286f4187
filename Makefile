# Each target sets up what it needs in $(VENV). Only Python 3.11+ and make are required.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU := $(shell nvidia-smi -L 2>/dev/null | grep '^GPU')

.PHONY: demo test sweep versions lint bench study docs notebooks installed clean

demo: $(VENV)/has-plot
	$(BIN)/odhaq price examples/book.csv --market examples/market.toml

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

sweep: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder -m slow

versions:
	PYTHON=$(PYTHON) bash .ci/versions oldest
	PYTHON=$(PYTHON) bash .ci/versions newest

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

bench: $(VENV)/has-bench $(if $(GPU),$(VENV)/has-cuda)
	$(BIN)/python -m benchmarks

study: $(VENV)/has-plot
	$(BIN)/python -m benchmarks.study

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py

installed:
	PYTHON=$(PYTHON) bash .ci/installed

clean:
	rm -rf .venv* .cache build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
