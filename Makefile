# Each target sets up what it needs. PYTHON picks the interpreter; ARGS go to pytest, the benchmarks or disco sim faults.
# `make demo STAY=1` stays up after the tour, with the web pages.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
BENCH ?= flows paths testbed messenger control_bytes stack abuse start failover takeover cover \
	reservations bandwidth engineering readers show soak

# uv takes a quarter of pip's time, but does not read pip's settings, such as the address of a mirror.
UV := $(or $(shell command -v uv),$(BIN)/uv)
PIP := $(BIN)/pip install --disable-pip-version-check --quiet
install = $(UV) pip install --python $(BIN)/python --quiet --editable $1 || $(PIP) --editable $1

# Labs start many Python processes, and each would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick test-examples test-kernel test-matrix bench faults lint schemas lab-packages
.NOTPARALLEL:

demo: lab-packages $(VENV)/.product
	$(BIN)/disco lab run examples/tour.yaml $(if $(STAY),--stay)

test: lab-packages $(VENV)/.tools
	@scripts/install-packages test
	$(if $(ARGS),$(BIN)/pytest $(ARGS),scripts/run-tests $(BIN)/pytest)

quick: lint
	$(BIN)/pytest -m virtual --numprocesses auto --dist worksteal $(ARGS)

test-examples: lab-packages $(VENV)/.tools
	$(BIN)/pytest tests/lab/play_examples.py $(ARGS)

test-matrix: lab-packages $(VENV)/.tools
	@scripts/install-packages matrix
	scripts/test-matrix $(LEGS)

test-kernel: lab-packages $(VENV)/.tools
	@scripts/install-packages kernel
	@scripts/fetch-kernel .kernel_cache
	$(BIN)/pytest -v -rP tests/kernel/kernel_datapath.py $(ARGS)

bench: lab-packages $(VENV)/.tools
	@$(BIN)/python -m benchmarks $(BENCH) -- $(ARGS)

faults: $(VENV)/.product
	$(BIN)/disco sim faults --seed 40 --count 2960 $(ARGS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: $(VENV)/.tools
	$(BIN)/python scripts/wire_contract.py schemas
	$(BIN)/python scripts/public_surface.py tests/surface/public-names.txt

lab-packages:
	@scripts/install-packages lab

$(BIN)/pip:
	@PYTHON=$(PYTHON) scripts/install-packages python
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/pip
	$(PIP) uv

$(VENV)/.product: setup.cfg | $(BIN)/pip $(UV)
	$(call install,.)
	@touch $@

$(VENV)/.tools: setup.cfg | $(BIN)/pip $(UV)
	@PYTHON=$(PYTHON) scripts/install-packages compiler
	$(call install,'.[dev]')
	@touch $@ $(VENV)/.product
