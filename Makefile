# Each target sets up what it needs. PYTHON picks the interpreter; ARGS go to pytest or to disco sim faults.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test faults lint schemas lab-packages
.NOTPARALLEL:

demo: lab-packages $(VENV)/.product
	$(BIN)/disco lab run examples/three-areas.yaml

test: lab-packages $(VENV)/.tools
	$(BIN)/pytest $(ARGS)

faults: $(VENV)/.product
	$(BIN)/disco sim faults --seed 1000 --count 2000 $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.tools
	$(BIN)/python scripts/wire_contract.py schemas

lab-packages:
	@scripts/install-packages lab

$(BIN)/pip:
	@PYTHON=$(PYTHON) scripts/install-packages python
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.tools: setup.cfg | $(BIN)/pip
	@PYTHON=$(PYTHON) scripts/install-packages compiler
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.product
