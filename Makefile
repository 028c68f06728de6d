PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint benchmark accuracy gpu-check test-install

demo: $(VENV)/.base
	$(BIN)/fcdm demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist worksteal

# What touches the Hugging Face libraries, on the oldest versions that setup.cfg allows.
test-oldest: $(VENV)-oldest/.test
	$(VENV)-oldest/bin/pytest -n 2 --dist worksteal tests/pipelines tests/models tests/schedulers tests/training

# `fcdm demo` outside the checkout, installed from the last commit's wheel and from its git URL.
test-install:
	PYTHON=$(PYTHON) .ci/install

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/volume_speed.py

accuracy: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/slices.py
	$(BIN)/python benchmarks/sinograms.py

# Compares a GPU with the CPU, and times both. It fails where there is none.
gpu-check: $(VENV)/.gpu-check
	$(BIN)/python benchmarks/gpu_check.py

$(VENV)/.base: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

$(VENV)/.test $(VENV)/.benchmarks $(VENV)/.gpu-check: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@

$(VENV)-oldest/.test: setup.cfg constraints-oldest.txt
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/pip install --quiet -c constraints-oldest.txt -e . pytest pytest-xdist tensorboard
	touch $@
