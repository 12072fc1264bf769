PYTHON ?= python3
BIN := .venv/bin

.PHONY: dev test lint stubs constraints

dev: .venv/installed  ## Run the demo, or `make dev ARGS=scenario.yaml`
	$(BIN)/edgemarket dev $(ARGS)

test: .venv/installed  ## Run the tests, or `make test ARGS=tests/market`
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	scripts/stubs.sh --check

stubs: .venv/installed  ## Regenerate edgemarket/v1 from proto/
	scripts/stubs.sh

constraints: .venv/installed  ## Pin what is installed
	$(BIN)/pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "edgemarket needs Python 3.11 or later: set PYTHON")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,postgres,dask]'
	touch $@
