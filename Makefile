PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
TORCH := $(shell grep '^torch==' constraints.txt)
# Each stamp says that a set of packages is installed.
RUNTIME := $(VENV)/.runtime
TOOLS := $(VENV)/.tools

# On Linux, plain torch brings several GB of CUDA libraries. So try the CPU build first: from the indexes that pip
# already has, then from PyTorch's own. If neither has it, or there is one build only (macOS), the next install decides.
cpu-torch = $(1) '$(2)+cpu' 2>/dev/null \
	|| $(1) --no-deps --retries 1 --index-url https://download.pytorch.org/whl/cpu '$(2)+cpu' 2>/dev/null \
	|| true

# pip compiles every module on one core, which is most of its time. Here the runtime is compiled on all cores, and the
# tools when they are first imported.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: gpu bench census quality seams paper demo test pytest lint lint-page check-wheel test-lowest fuzz examples

demo: $(RUNTIME)
	$(BIN)/adpdeblur deblur sample_images/chelsea_motion5.png --kernel motion5 --reference sample_images/chelsea.png

test: lint pytest

pytest: $(TOOLS)
	$(BIN)/python -m pytest -q --numprocesses logical --maxprocesses 4 --dist loadfile

# The tests, with the lowest releases that pyproject.toml allows. LOWEST_TORCH=torch==X.Y.Z takes another torch.
LOWEST := $(VENV)/lowest
LOWEST_TORCH = $(shell $(PYTHON) .ci/lowest.py | grep '^torch==')
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	{ $(PYTHON) .ci/lowest.py | grep -v '^torch=='; echo '$(LOWEST_TORCH)'; } >$(LOWEST)/constraints.txt
	$(call cpu-torch,$(LOWEST)/bin/python -m pip install --quiet,$(LOWEST_TORCH))
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[test]'
	$(LOWEST)/bin/python -m pytest -q --numprocesses logical --maxprocesses 4 --dist loadfile $(TESTS)

# Tests, times and trains on CUDA, in an environment of its own with torch's CUDA build. PHOTOS is a folder of sharp
# photographs. The weights go to build/, and a second call goes on where the first was stopped.
GPU := $(VENV)/gpu
gpu:
	@test -d '$(PHOTOS)' || { echo 'Name a folder of sharp photographs: make gpu PHOTOS=FOLDER'; exit 1; }
	$(PYTHON) -m venv $(GPU)
	$(GPU)/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(GPU)/bin/adpdeblur deblur sample_images/chelsea_motion5.png --kernel motion5 --device cuda --out-dir build --force
	$(GPU)/bin/python -m pytest -q --numprocesses 4 --dist loadfile
	$(GPU)/bin/python -m benchmarks.speed
	$(GPU)/bin/adpdeblur train '$(PHOTOS)' --device cuda --resume -o build/guide.safetensors
	$(GPU)/bin/python -m training blur-map '$(PHOTOS)' build/blur_map.safetensors --device cuda
	$(GPU)/bin/python -m training judge '$(PHOTOS)' build/judge.safetensors --device cuda --batch 4 --steps 5500

# Damages each kind of file so many times. The tests do so 60 times.
ROUNDS := 5000
fuzz: $(TOOLS)
	$(BIN)/python -m tests.formats.fuzzing $(ROUNDS)

# Runs the examples in the docs. Needs jq and ffmpeg.
examples: $(TOOLS)
	$(BIN)/python -m tests.doc_examples

paper: $(RUNTIME)
	$(BIN)/python -m benchmarks.paper

bench: $(TOOLS)
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.photons stack
	$(BIN)/python -m benchmarks.shapes
	$(BIN)/python -m benchmarks.bursts

# How often a result is worse than its input. PHOTOS=FOLDER adds your own sharp photographs to scikit-image's.
census: $(TOOLS)
	$(BIN)/python -m benchmarks.harm $(PHOTOS)

seams: $(TOOLS)
	$(BIN)/python -m benchmarks.seams

quality: $(TOOLS)
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.photons quality
	$(BIN)/python -m benchmarks.held_out

lint: $(TOOLS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# Needs Node.js.
lint-page:
	npx --yes @biomejs/biome@2.2.4 lint --error-on-warnings

check-wheel: $(TOOLS)
	bash .ci/check-wheel $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(RUNTIME): pyproject.toml constraints.txt setup.py $(wildcard adpdeblur/compiled/*.[ch]) | $(BIN)/python
	@echo "Installing adpdeblur and torch in $(VENV); the first time takes a few minutes."
	@$(BIN)/python -m pip show --quiet torch 2>/dev/null || $(call cpu-torch,$(PIP),$(TORCH))
	$(PIP) --editable .
	@$(BIN)/python -W ignore -m compileall -qq -j 0 $(VENV)/lib adpdeblur || true  # torch ships files for newer Pythons
	@touch $@

$(TOOLS): $(RUNTIME)
	$(PIP) --editable '.[dev]'
	@touch $@
