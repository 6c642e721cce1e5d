PYTHON ?= python3
BIN := .venv/bin
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)
LOWEST ?= .venv/lowest

.PHONY: install demo test test-slow test-lowest papers

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/python train.py --config configs/hedging-neutral.yaml --out $(DEMO)/neutral
	$(BIN)/python train.py --config configs/hedging-limited.yaml --out $(DEMO)/limited
	$(BIN)/python evaluate.py $(DEMO)/neutral $(DEMO)/limited --out $(DEMO)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal --slow-only

$(LOWEST)/installed: pyproject.toml tests/lower_bounds.py
	test -x $(LOWEST)/bin/python || $(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lower_bounds.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --no-compile --constraint $(LOWEST)/pins.txt --editable ".[dev,sumo]"
	touch $@

# Numba's versions would overwrite each other's cache in the tree.
test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest -n 2 --dist worksteal $(TESTS)

papers: install
	$(BIN)/python -m benchmarks.variance_paper
