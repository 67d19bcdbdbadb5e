PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow bench backtest coverage docs lint wheel clean

demo: $(VENV)/.base
	$(BIN)/fastkm demo

# Two workers fill two cores, so BLAS gets no threads. tests/conftest.py orders the files.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest \
	-n 2 --dist loadfile --no-loadscope-reorder --max-worker-restart 0

test: $(VENV)/.quantecon
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.quantecon
	$(PYTEST) -m slow $(ARGS)

bench: $(VENV)/.with-bench
	$(BIN)/pytest benchmarks -q --benchmark-quiet -o faulthandler_timeout=0 --ignore-glob '*_coverage*' --ignore-glob '*_backtest*' $(ARGS)

backtest: $(VENV)/.with-bench
	FASTKM_RECORDS=$(RECORDS) OPENBLAS_NUM_THREADS=1 $(BIN)/pytest benchmarks/test_backtest.py -q -o faulthandler_timeout=0 $(ARGS)

coverage: $(VENV)/.with-bench
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest benchmarks/test_coverage*.py -q --benchmark-quiet -o faulthandler_timeout=0 $(ARGS)

docs: $(VENV)/.with-docs
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/sphinx-build --quiet --fail-on-warning --show-traceback --fresh-env docs docs/_build
	@echo "Open docs/_build/index.html"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(VENV)/.base
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

clean:
	rm -rf $(VENV) dist docs/_build

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	@echo "Installing fastkm and its dependencies into $(VENV) ..."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	@touch $@

# Two workers that first import QuantEcon at the same time corrupt its Numba cache.
$(VENV)/.quantecon: $(VENV)/.with-test
	$(BIN)/python -c "import quantecon"
	@touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[$*]"
	@touch $@
