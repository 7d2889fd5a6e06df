# Every target makes its own environment in .venv, so Python 3.11 or later and make are all that they need.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONDA ?= $(firstword $(foreach name,micromamba mamba conda,$(shell command -v $(name))))

.PHONY: demo test test-slow lint docs reference qe

demo: $(VENV)/.installed  ## Relax a screw dislocation at the Ti twin; the results go to out/ti_twin_screw
	$(BIN)/aiida-ilgf run workflows/ti_twin_screw.yaml --out out/ti_twin_screw

PYTEST := $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile --no-loadscope-reorder

test: $(VENV)/.developing  ## Run the quick tests; those that need pw.x or outside files are listed if left out
	$(PYTEST) -m 'not slow' $(PYTEST_ARGS)

test-slow: $(VENV)/.developing  ## Run all the other tests: the daemon, whole studies, and most of those with pw.x
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: $(VENV)/.developing  ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.developing  ## Build the manual in docs/_build
	$(BIN)/sphinx-build --fail-on-warning --keep-going --quiet docs docs/_build

reference: $(VENV)/.installed  ## Write the reference of study keys again, after a key or its docstring has changed
	$(BIN)/python -X utf8 -c 'import aiida_ilgf.study.schema as s; print(s.reference_page(), end="")' > docs/reference/study.md

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[lammps]'
	@touch $@

$(VENV)/.developing: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[lammps,test,lint,docs]'
	@touch $(VENV)/.installed $@

qe: .qe/bin/pw.x  ## Install Quantum ESPRESSO 7.5 and SSSP from conda-forge in .qe, for the tests

.qe/bin/pw.x:
	@test -n "$(CONDA)" || { echo 'micromamba, mamba or conda is needed for this.'; exit 1; }
	$(CONDA) create --yes --quiet --prefix $(CURDIR)/.qe --override-channels --channel conda-forge qe=7.5 sssp
