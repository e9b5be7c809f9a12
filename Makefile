PYTHON ?= python3
WORKERS ?= $(shell expr $$(nproc) + 1)
BIN := .venv/bin

.PHONY: setup demo test lint reference bench soak

setup: .venv/.with-base

demo: .venv/.with-base
	$(BIN)/gpialign demo

# One worker more than there are cores, since many tests mostly wait on other processes.
# Those processes start sooner from bytecode.
unexport PYTHONDONTWRITEBYTECODE
test: .venv/.with-test
	$(BIN)/pytest -n $(WORKERS) --dist worksteal -q

lint: .venv/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

reference: .venv/.with-test
	$(BIN)/python docs/make_reference.py > docs/reference.md

bench: .venv/.with-bench
	$(BIN)/python -m benchmarks

soak: .venv/.with-test
	$(BIN)/python -m benchmarks.histories $(SOAK_FLAGS)
	$(BIN)/python -m benchmarks.soak $(SOAK_FLAGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("gpialignd needs Python 3.11 or later: set PYTHON" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.with-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ .venv/.with-base
