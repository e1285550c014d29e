# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install --no-compile
# Nothing is byte-compiled on installing. Were nothing kept on import either, each new process would start seconds later.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: .venv/core.stamp
	$(BIN)/tomopy-mect demo -o demo --overwrite

test: .venv/dev.stamp
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.stamp
	$(BIN)/python benchmarks/speed.py

EXTRAS_dev := [dev,tube,cluster,formats]
EXTRAS_bench := [bench]

.venv/%.stamp: setup.cfg | $(BIN)/pip
	$(INSTALL) --quiet --editable ".$(EXTRAS_$*)"
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv
