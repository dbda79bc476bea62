# Each target sets up what it needs. PYTHON picks the interpreter; ARGS go to pytest.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint lab-packages
.NOTPARALLEL:

demo: lab-packages $(VENV)/.product
	$(BIN)/disco lab run examples/three-areas.yaml

test: lab-packages $(VENV)/.tools
	$(BIN)/pytest $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lab-packages:
	@scripts/install-packages lab

$(BIN)/pip:
	@PYTHON=$(PYTHON) scripts/install-packages python
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.tools: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.product
