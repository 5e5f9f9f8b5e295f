PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
EMUKIT := $(VENV)-emukit

.PHONY: demo test docs pictures bench bench-evidence bench-moments bench-quick bench-speed lint format install

demo: $(INSTALLED)
	$(BIN)/torch-hbq demo

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

pictures: $(INSTALLED)
	$(BIN)/python docs/tools/pages.py

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ARGS)

bench-evidence: $(INSTALLED)
	$(BIN)/python -m benchmarks.evidence $(ARGS)

bench-moments: $(INSTALLED)
	$(BIN)/python -m benchmarks.moments $(ARGS)

bench-quick: $(INSTALLED)
	$(BIN)/python -m benchmarks --quick $(ARGS)

bench-speed: $(INSTALLED) $(EMUKIT)/.installed
	$(BIN)/python -m benchmarks.speed --emukit-python $(abspath $(EMUKIT))/bin/python $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(INSTALLED)
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

install: $(INSTALLED)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e ".[dev]"
	touch $@

# GPy demands the newest NumPy and SciPy, so the rival gets an environment of its own.
$(EMUKIT)/.installed:
	$(PYTHON) -m venv $(EMUKIT)
	$(EMUKIT)/bin/python -m pip install --disable-pip-version-check emukit==0.5.1 GPy==1.16.1
	touch $@
