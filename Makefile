PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Installing is quick without bytecode, which Python then writes for the modules that are used.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-short docs lint bench gpu

demo: $(VENV)/.core
	$(BIN)/ecgjax demo

PYTEST := $(BIN)/pytest -n logical --dist loadgroup --durations 10

test: $(VENV)/.test
	$(PYTEST) -m 'not slow'

# `make test`, and then the tests that are marked as slow.
test-all: test
	$(PYTEST) -m slow

# The tests that depend most on JAX's internals, for a run on another version of it.
SHORT := test_execution or test_it_is_vmap or test_vectors or arrays_stay or test_shortcuts
SHORT += or any_step or batches_of or own_interpreter or wherever_the_function
SHORT += or test_cache or (test_under_jit and (bank or eks and not diff)) or (removes_noise and bank)
test-short: $(VENV)/.test
	POLISHED=1 $(BIN)/pytest -n logical tests/execution tests/test_contract.py tests/test_own_methods.py -k '$(SHORT)'

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site
	@echo "Open site/README.html"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed

gpu: $(VENV)/.bench $(VENV)/gpu
	JAX_PLATFORMS=cpu PYTHONPATH=$(VENV)/gpu $(BIN)/python -m benchmarks.gpu

# XLA's GPU compiler, in a folder of its own: without a GPU, JAX would complain of it at each start.
$(VENV)/gpu: $(VENV)/.core
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)') && \
	$(BIN)/pip install --quiet --no-compile --no-deps --upgrade --target $@ \
		jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
