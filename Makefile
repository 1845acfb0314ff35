PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: run test test-slow test-oldest test-newest lint docs bench gpu-check paper

run: .venv/.installed
	$(BIN)/python train.py experiment=gmm
	$(BIN)/python evaluate.py -m experiment=gmm method=mc,rqmc,ismc,isrqmc,tuned

test: .venv/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-slow: .venv/.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# The tests with the lowest versions that pyproject.toml allows, and on Python 3.13 with the highest.
test-oldest:
	.ci/test-versions oldest python3.11

test-newest:
	.ci/test-versions newest python3.13

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# make gpu-check STAGE=check runs one of its three stages.
gpu-check: .venv/.installed
	$(BIN)/python -m benchmarks.gpu $(STAGE)

# make bench ONLY="sobol transport" runs some of them.
bench: .venv/.installed
	$(INSTALL) ".[bench]"
	$(BIN)/python -m benchmarks $(ONLY)

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) ".[dev]"
	# For one test. On the path, it would make every import of Lightning need torchvision.
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --no-deps --upgrade --target .venv/fidelity torch-fidelity
	touch $@

include paper.mk
