PYTHON ?= python3
# To use the active environment, such as conda's: make test VENV=
VENV ?= .venv
BIN = $(if $(VENV),$(VENV)/bin/)
needs = $(if $(VENV),$(VENV)/.has-$(1))

.PHONY: book lab studies check test bench lint test-tools

book: $(call needs,book)
	$(BIN)ssa book $(ARGS)

lab: $(call needs,lab)
	$(BIN)ssa lab my-chapters $(ARGS)

studies: $(call needs,book)
	$(BIN)python -m ssa_book._remake $(ARGS)

# Two workers with one thread each; the tests of threading start their own.
PYTEST = OPENBLAS_NUM_THREADS=1 SSA_CACHE="$(CURDIR)/_build/kernels" $(BIN)pytest -n 2

check: lint
	$(PYTEST) --dist worksteal -m "not slow" tests

# The notebooks run two at a time, on one core each, and leave their figures' files where
# `ssa book --no-execute` looks for them.
test: lint
	$(PYTEST) --dist loadgroup tests
	LOKY_MAX_CPU_COUNT=1 NUMBA_NUM_THREADS=1 SSA_FIGURES="$(CURDIR)/_build/.drawn" \
		$(PYTEST) --dist loadscope -p watch_cells --nbval notebooks

lint: test-tools
	$(BIN)ruff check
	$(BIN)ruff format --check
	$(BIN)mypy
	$(BIN)lint-imports --no-cache

bench: $(call needs,bench)
	$(BIN)python tests/benchmarks/run.py $(ARGS)

# The metadata of `particles` rules out NumPy 2, although it runs on it.
test-tools: $(call needs,test)
	$(BIN)pip install --quiet --no-deps -c constraints.txt particles
	@test -n "$$SSA_CHROMIUM" || command -v chromium || command -v chromium-browser \
		|| command -v google-chrome \
		|| { test "$$(id -u)" = 0 && apt-get update -qq && apt-get install -y -qq chromium; } \
		|| $(BIN)playwright install chromium

$(VENV)/.has-%: pyproject.toml constraints.txt
	test -x $(BIN)pip || $(PYTHON) -m venv $(VENV)
	$(BIN)pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
