# Each target makes .venv and installs what it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_FLAGS ?= --numprocesses auto --maxprocesses 4

.PHONY: demo test lint format docs wheel gpu-report

demo: $(VENV)/.has-base
	$(BIN)/torchsplit demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(PYTEST_FLAGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/mypy

format: $(VENV)/.has-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

wheel: $(VENV)/.has-base
	bash .ci/wheel $(BIN)/python

gpu-report: $(VENV)/.has-test
	$(BIN)/python -m pip install --editable ".[benchmarks]"
	$(BIN)/python benchmarks/report.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "torchsplit needs Python 3.11 or newer: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable .
	@touch $@

$(VENV)/.has-test $(VENV)/.has-docs: $(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable ".[$*]"
	@touch $(VENV)/.has-base $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --editable ".[dev]"
	@touch $(VENV)/.has-base $(VENV)/.has-test $(VENV)/.has-docs $@
