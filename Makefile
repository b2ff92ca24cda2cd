# Each target makes the environment that it needs. `make test PYTHON=python3.13 VENV=.venv-3.13`
# runs the tests on another Python.
PYTHON ?= python3
VENV ?= .venv
GPU_VENV ?= .venv-gpu
FLOORS_VENV ?= .venv-floors
NOTEBOOKS ?= notebooks/*.ipynb
BIN = $(VENV)/bin
PYTEST_OPTIONS = -q -n auto --maxprocesses 4 --dist worksteal
PYTEST = $(BIN)/python -m pytest $(PYTEST_OPTIONS)
PYTEST_NEXT = cd next && $(abspath $(BIN))/python -m pytest -c pytest.ini $(PYTEST_OPTIONS)
FLOORS_TESTS ?= $(addprefix tests/,interop released test_distribution.py numpyro/test_contract.py \
	prepare/test_cases.py probability/test_likelihood.py \
	$(addprefix sparse/test_,equalities.py fields.py rows.py totals.py))
BENCHMARKS ?= $(addprefix sampling.,mixing steps uniform tour models costs) \
	$(addprefix probability.,mass probit jobs tobit) $(addprefix large.,fields equalities scale) \
	correctness.soak

.PHONY: demo docs pictures check gpu-check test test-slow test-compiler test-floors test-all \
	test-next test-next-slow test-next-all lint notebooks benchmarks
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.installed
	$(BIN)/python -m benchmarks.correctness.demo

# On a GPU, first: $(BIN)/pip install "jax[cuda12]"
check: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.gpu.device

# Needs no GPU, but Linux and 1.2 GB. `PROGRAMS="gibbs log_cdf"` takes a part.
gpu-check: $(GPU_VENV)/.ready
	JAX_PLATFORMS=cpu $(GPU_VENV)/bin/python -m benchmarks.gpu.check $(PROGRAMS)

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-test
	$(PYTEST) -m "slow and not truth and not long"

test-all: $(VENV)/.has-test
	$(PYTEST)

# The other targets have XLA compile quickly. This one gets the code that users do.
test-compiler: $(VENV)/.has-test
	env -u XLA_FLAGS $(PYTEST) -m truth --default-compiler

# The package in next/. The second has all its other tests but the long ones.
test-next: $(VENV)/.has-test
	$(PYTEST_NEXT) -m "not slow"

test-next-slow: $(VENV)/.has-test
	$(PYTEST_NEXT) -m "slow and not truth and not long"
	unset XLA_FLAGS && $(PYTEST_NEXT) -m truth --default-compiler

test-next-all: $(VENV)/.has-test
	$(PYTEST_NEXT)

# A part of the tests, on the least versions that pyproject.toml allows. It needs Python 3.11 or 3.12.
test-floors: $(FLOORS_VENV)/.ready
	$(FLOORS_VENV)/bin/python -m pytest $(PYTEST_OPTIONS) -m "not slow" $(FLOORS_TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	cd next && $(abspath $(BIN))/mypy --config-file ../pyproject.toml

# Add `SAVE=--inplace` to keep the new output. `NOTEBOOKS` may name copies in another folder.
notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute $(SAVE) $(NOTEBOOKS)

# The pages keep their places beside the notebooks, so the same links work in a clone and on the site.
docs: $(VENV)/.has-docs
	$(BIN)/python -m docs.scripts.reference
	rm -rf build/manual && mkdir -p build/manual
	cp -r README.md CHANGELOG.md docs notebooks build/manual
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.has-docs
	$(BIN)/python -m docs.scripts.pictures

benchmarks: $(VENV)/.has-benchmarks
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit; done

$(GPU_VENV)/.ready: benchmarks/gpu/requirements.txt
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install -q -r $<
	touch $@

# Each "name>=version" of pyproject.toml becomes the constraint name==version.
$(FLOORS_VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(FLOORS_VENV)
	grep -v '^requires' $< | grep -oE '"[a-z]+>=[0-9.]+"' | tr -d '"' | sed 's/>=/==/' >$(FLOORS_VENV)/floors.txt
	$(FLOORS_VENV)/bin/python -m pip install -q -c $(FLOORS_VENV)/floors.txt \
		-e ".[arviz,numpyro,plot]" hypothesis pytest pytest-xdist scikit-learn
	touch $@

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.has-%: $(VENV)/.installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
