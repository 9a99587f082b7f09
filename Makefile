PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
TORCH := $(shell grep '^torch==' constraints.txt)
# Each stamp says that a set of packages is installed.
RUNTIME := $(VENV)/.runtime
TOOLS := $(VENV)/.tools

# pip compiles every module on one core, which is most of its time. Here the runtime is compiled on all cores, and the
# tools when they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: bench quality seams paper demo test pytest lint check-wheel

demo: $(RUNTIME)
	$(BIN)/adpdeblur deblur sample_images/chelsea_motion5.png --kernel motion5 --reference sample_images/chelsea.png

test: lint pytest

pytest: $(TOOLS)
	$(BIN)/python -m pytest -q --numprocesses logical --maxprocesses 4 --dist loadfile

paper: $(RUNTIME)
	$(BIN)/python -m benchmarks.paper

bench: $(TOOLS)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.photons stack

seams: $(TOOLS)
	$(BIN)/python -m benchmarks.seams

quality: $(TOOLS)
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.photons quality

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

check-wheel: $(TOOLS)
	bash .ci/check-wheel $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# On Linux, plain torch brings several GB of CUDA libraries. So try the CPU build first: from the indexes that pip
# already has, then from PyTorch's own. If neither has it, or there is one build only (macOS), the next line decides.
$(RUNTIME): pyproject.toml constraints.txt setup.py $(wildcard adpdeblur/compiled/*.[ch]) | $(BIN)/python
	@echo "Installing adpdeblur and torch in $(VENV); the first time takes a few minutes."
	@$(BIN)/python -m pip show --quiet torch 2>/dev/null \
		|| $(PIP) '$(TORCH)+cpu' 2>/dev/null \
		|| $(PIP) --no-deps --retries 1 --index-url https://download.pytorch.org/whl/cpu '$(TORCH)+cpu' 2>/dev/null \
		|| true
	$(PIP) --editable .
	@$(BIN)/python -W ignore -m compileall -qq -j 0 $(VENV)/lib adpdeblur || true  # torch ships files for newer Pythons
	@touch $@

$(TOOLS): $(RUNTIME)
	$(PIP) --editable '.[dev]'
	@touch $@
