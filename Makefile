PYTHON ?= python3
BIN := .venv/bin
ISOLATED := $(BIN)/python -m tests.isolation
# Packages are installed without bytecode, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE
# Its threads would spin on the core that the other test process needs.
test test-slow test-streaming test-long: export OPENBLAS_NUM_THREADS = 1

.PHONY: demo demo-streaming test test-slow test-streaming test-long lint bench bench-streaming services

demo: .venv/with-report
	$(BIN)/python pipelines/demo.py

demo-streaming: services
	$(ISOLATED) $(BIN)/python -m tests.streaming.demo

test: .venv/with-test
	$(ISOLATED) $(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/streaming -m "not slow and not long"

test-slow: .venv/with-test
	$(ISOLATED) $(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/streaming -m slow

test-streaming: .venv/with-test services
	$(ISOLATED) $(BIN)/pytest -q -n 2 --dist loadfile tests/streaming -m "not long"

test-long: .venv/with-test services
	$(ISOLATED) $(BIN)/pytest -q -n 2 --dist loadfile -m long

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/with-bench
	$(BIN)/python -m benchmarks.laptop
	$(BIN)/python -m benchmarks.tables
	$(BIN)/python -m benchmarks.events
	$(BIN)/python -m benchmarks.shapes
	$(BIN)/python -m benchmarks.first_logs
	$(BIN)/python -m benchmarks.nightly
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.library
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.paper

bench-streaming: services
	$(ISOLATED) $(BIN)/python -m benchmarks.streaming
	$(ISOLATED) $(BIN)/python -m benchmarks.library .services/bin/prism

services: .venv/with-test-streaming
	$(BIN)/python -m tests.streaming.install

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Installs the package with one of its extras.
.venv/with-%: pyproject.toml | $(BIN)/python
	PYTHONWARNINGS=ignore $(BIN)/pip install -q --no-compile -e '.[$*]'
	touch $@
