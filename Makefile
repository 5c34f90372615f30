PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-hpc test-install lint reference kernels bench clean

demo: .venv/core.installed
	pipelines/gridded.sh data/pacific_winds.nc build/demo --holdout 0.3 --overwrite

test: .venv/dev.installed
	$(BIN)/pytest -n 2 --dist loadfile

# Needs root, and the Debian packages that .ci/install-hpc installs.
test-hpc: .venv/dev.installed .venv/mpi.installed
	tests/hpc/run $(BIN)/python

test-install: .venv/dev.installed
	tests/installed.sh $(BIN)/python

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: .venv/core.installed
	$(BIN)/python docs/generate.py

kernels: .venv/core.installed
	$(BIN)/python -m benchmarks.kernel_list

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks $(PARTS)

clean:
	rm -rf build dist

demo: export PATH := $(CURDIR)/$(BIN):$(PATH)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
