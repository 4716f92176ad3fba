PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: quickstart install test test-slow test-quick lint docs benchmarks-quick

quickstart: install
	$(BIN)/lqflow train su3-4d --out runs/quickstart
	$(BIN)/lqflow sample runs/quickstart --lattice 8x8x8x8 -n 256

install: $(VENV)/installed

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow'

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

test-quick: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m 'not slow' tests/groups tests/lattice tests/io \
		tests/stored tests/flows/test_staple.py tests/test_accelerators.py tests/test_hosts.py

benchmarks-quick: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks --quick --out runs/benchmarks-quick

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lqflow needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ $(VENV)/installed
