PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: example test test-slow test-manual check bench docs

example: $(VENV)/.has-plot
	$(BIN)/python examples/asian_option.py

# One process with x64 off and one with it on. ARGS goes to pytest.
test: $(VENV)/.has-test
	$(BIN)/python scripts/run_tests.py $(ARGS)

# The tests marked slow, likewise: sweeps and statistical studies.
test-slow: $(VENV)/.has-test
	$(BIN)/python scripts/run_tests.py -m slow $(ARGS)

# Every code block of the docs, every example, and installs from a wheel and a git URL.
test-manual: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -m manual tests $(ARGS)

check: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python scripts/check_layers.py

# ARGS names the benchmarks to run; all of them by default.
bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
