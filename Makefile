# Each target sets up the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=
BIN := $(VENV)/bin
# uv installs no bytecode, so without a cache every process would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-oldest test-scipy lint docs bench bench-quick package

demo: $(VENV)/.has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup --durations 10 $(PYTEST_ARGS)

test-all:
	$(MAKE) test PYTEST_ARGS="--thorough $(PYTEST_ARGS)"

# The quick tests, with the least versions of the required dependencies.
test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip compile --quiet --resolution lowest-direct --no-deps pyproject.toml | \
		$(BIN)/uv pip install --quiet --python .venv-oldest --constraints - --editable ".[test]"
	.venv-oldest/bin/python -m pytest -m quick $(PYTEST_ARGS)

# SciPy's own tests of L-BFGS-B, TNC and the global drivers, run against bx.scipy.minimize.
SCIPY_TESTS := optimize tnc lbfgsb_hessinv lbfgsb_setulb _basinhopping _dual_annealing \
	_differential_evolution _shgo
test-scipy: $(VENV)/.has-test
	$(BIN)/python -m pytest -c /dev/null -p no:cacheprovider -p tests.scipys_own --disable-warnings \
		-q --pyargs $(SCIPY_TESTS:%=scipy.optimize.tests.test_%) $(PYTEST_ARGS)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

bench-quick: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --quick

package: $(BIN)/uv
	bash .ci/package $(BIN)

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "boxopt_jax needs Python 3.11 or later: run make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

# uv is much faster, but does not read pip's configuration, which may name the only usable index.
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[$*]" || \
		$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
