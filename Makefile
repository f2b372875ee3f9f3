PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Only the modules that are imported get compiled, and then just once.
INSTALL := $(BIN)/python -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench

demo: $(VENV)/.package
	$(BIN)/jaxslr demo

test: $(VENV)/.extras
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not soundness and not slow"
	XLA_FLAGS= $(BIN)/pytest -q -n 2 --dist loadfile -m soundness

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench DEVICE=gpu
DEVICE ?= cpu
bench: $(VENV)/.extras
	$(BIN)/python -m experiments.bench --device $(DEVICE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.extras: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[all,writers]"
	$(INSTALL) --upgrade --no-warn-conflicts pandas  # cobra asks for an older one than users get
	touch $@ $(VENV)/.package
