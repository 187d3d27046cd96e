PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs tutorials benchmarks oldest

demo: .venv/.all
	$(BIN)/qec-insitu demo --out demo

test: lint
	$(BIN)/pytest --numprocesses auto

lint: .venv/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build

# Rewrites the outputs and figures of the tutorials, and the README's picture. It needs QEC_INSITU_DATA.
tutorials: .venv/.dev
	$(BIN)/python docs/tools/refresh.py
	$(BIN)/python docs/tools/picture.py

# The peers bring many packages that the tests must not lean on, so they get an environment of their own.
benchmarks: .venv-benchmarks/.benchmarks
	.venv-benchmarks/bin/python -m benchmarks $(ONLY)

# Runs the tests with each dependency at its lower bound. An older Numba needs a cache of its own.
oldest: .venv/.dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-oldest/kernels .venv-oldest/bin/pytest --numprocesses auto $(ONLY)

# The stamp file ENVIRONMENT/.EXTRA says that the project is installed there with that extra.
.venv/.all .venv/.dev .venv/.docs .venv-benchmarks/.benchmarks: pyproject.toml
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(subst .,,$(@F))]"
	touch $@
