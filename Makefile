# Each target first makes .venv and installs the pinned versions into it.
PYTHON ?= python3
BIN := .venv/bin
# Hundreds of processes start in the tests, and each would otherwise compile our modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest test-install lint bench bench-align cuda-check install-all

demo: .venv/run.installed
	$(BIN)/rtfmri demo $(ARGS)

# Many tests wait for a server or a paced scan, so it takes three processes to fill two cores.
# Threads of BLAS would then only spin.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 3 --dist worksteal

test: .venv/dev.installed
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/dev.installed
	$(PYTEST) -m slow $(ARGS)

# Two packages hold files that are read by their paths. `make test` tries the newest versions.
LOWEST = $(shell sed -nE 's/^ *"(nilearn|matplotlib)>=(.*)",/\1==\2/p' pyproject.toml)
test-lowest: .venv/dev.installed
	rm -rf .venv/lowest
	$(BIN)/python -m pip install --quiet --no-deps --target .venv/lowest $(LOWEST)
	PYTHONPATH=.venv/lowest $(BIN)/python -m pytest --noconftest -W ignore tests/test_bundled_files.py

test-install:
	PYTHON=$(PYTHON) .ci/try-installs

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

# ANTsPy needs an older NumPy than ours, so the peers get an environment of their own.
bench-align: .venv/run.installed .venv/peers/installed
	$(BIN)/python -m benchmarks.anatomy --peers .venv/peers/bin/python $(ARGS)

.venv/peers/installed: benchmarks/anatomy/constraints.txt | $(BIN)/python
	$(PYTHON) -m venv .venv/peers
	.venv/peers/bin/python -m pip install --constraint $< antspyx SimpleITK
	touch $@

# After this, `make test` also checks the GPU back end against real CuPy. It needs no card.
cuda-check: .venv/cuda-check.installed

install-all: .venv/all.installed
	touch .venv/run.installed .venv/dev.installed .venv/bench.installed .venv/cuda-check.installed

# These are compiled with the test tools' install, or each test process would do so at once.
KERNELS := rtfmri.compute.cpu.backend, rtfmri.compute.cpu.courses, \
	rtfmri.processing.registration.alignment, simulator.sampling

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "rtfmri needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/run.installed: EXTRA :=
.venv/dev.installed: EXTRA := [dev]
.venv/bench.installed: EXTRA := [bench]
.venv/cuda-check.installed: EXTRA := [cuda-check]
.venv/all.installed: EXTRA := [dev,bench,cuda-check]
.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.$(EXTRA)'
	-$(if $(findstring dev,$(EXTRA)),$(BIN)/python -c 'import $(KERNELS)')
	touch $@
