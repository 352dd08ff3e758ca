PYTHON ?= python3
# The release that the project is tested on. For another build: make install TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: install train test lint benchmark

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

train: install
	$(BIN)/mfcbf-train $(ARGS)

test: install
	$(BIN)/pytest --quiet --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/pip install --quiet --no-deps qpth==0.0.18 pyrvo==0.4.3
	$(BIN)/python -m benchmarks $(ARGS)
