PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Installing is quick without bytecode, which Python then writes for the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench

demo: $(VENV)/.core
	$(BIN)/ecgjax demo

test: $(VENV)/.test
	$(BIN)/pytest -n 2 --dist loadgroup --durations 10

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
