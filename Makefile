# Every target makes its own environment in .venv, so Python 3.11 or later and make are all that they need.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs

demo: $(VENV)/.installed  ## Relax a screw dislocation at the Ti twin; the results go to out/ti_twin_screw
	$(BIN)/aiida-ilgf run workflows/ti_twin_screw.yaml --out out/ti_twin_screw

test: $(VENV)/.developing  ## Run the tests; those that need pw.x or outside files are listed if left out
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder $(PYTEST_ARGS)

lint: $(VENV)/.developing  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.developing  ## Build the manual in docs/_build
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet docs docs/_build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[lammps]'
	@touch $@

$(VENV)/.developing: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[lammps,test,lint,docs]'
	@touch $(VENV)/.installed $@
