PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Only the modules that are imported get compiled, and then just once.
INSTALL := $(BIN)/python -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint bench cuda

demo: $(VENV)/.package
	$(BIN)/jaxslr demo

test: $(VENV)/.extras
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not soundness and not slow"
	XLA_FLAGS= $(BIN)/pytest -q -n 2 --dist worksteal -m "soundness and not slow"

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

# Compiles for a GPU, and needs none. NVIDIA's compiler is large, so it has an environment of its own.
CUDA_VENV ?= .venv-cuda
cuda: $(CUDA_VENV)/.compiler
	$(CUDA_VENV)/bin/python -m experiments.cuda

$(CUDA_VENV)/.compiler: pyproject.toml
	$(PYTHON) -m venv $(CUDA_VENV)
	$(CUDA_VENV)/bin/python -m pip install -q --no-compile -e . "jax[cuda13-local]" nvidia-cuda-nvcc
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.extras: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[all,writers]"
	$(INSTALL) --upgrade --no-warn-conflicts pandas  # cobra asks for an older one than users get
	touch $@ $(VENV)/.package
