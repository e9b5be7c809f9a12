PYTHON ?= python3
WORKERS ?= $(shell expr $$(nproc) '*' 2)
BIN := .venv/bin

.PHONY: setup demo test test-slow lint reference figures campaign

setup: .venv/.with-base

demo: .venv/.with-base
	$(BIN)/gpialign demo

# Two workers to a core, since many tests mostly wait on other processes.
# Those processes start sooner from bytecode, and with no idle threads of BLAS.
# Memory that malloc keeps need not be faulted in again for the next frame.
unexport PYTHONDONTWRITEBYTECODE
test test-slow: export OPENBLAS_NUM_THREADS := 1
test test-slow: export MALLOC_MMAP_THRESHOLD_ := 33554432
test test-slow: export MALLOC_TRIM_THRESHOLD_ := 268435456
test test-slow: export TIMEFORMAT := %0R s; CPU seconds, with children: %0U user + %0S system
test test-slow: SHELL := bash
test: TIER := not slow
test-slow: TIER := slow
test test-slow: .venv/.with-test
	time $(BIN)/pytest -n $(WORKERS) --dist worksteal -q -m "$(TIER)"

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: .venv/.with-test
	$(BIN)/python docs/make_reference.py > docs/reference.md

figures: .venv/.with-test .venv/.with-bench
	$(BIN)/python -m benchmarks $(NAMES)

SINCE ?= main
SEED ?= 1
campaign: .venv/.with-test
	$(BIN)/python -m benchmarks.mutation --since $(SINCE) --sample 200 --seed $(SEED)
	$(BIN)/python -m benchmarks.histories --count 1500 --seed $(SEED)
	for each in 1 2 3 4; do \
		SOAK_SEED=$(SEED)$$each $(BIN)/python -m benchmarks.soak --quick || exit; \
	done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("gpialignd needs Python 3.11 or later: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.with-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.with-base
