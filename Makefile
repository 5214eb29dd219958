PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test deployments lint install

demo: install
	$(BIN)/lossml demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

deployments: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[connect]'
	$(BIN)/pytest tests/deployments

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("lossml needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev,premium,reserving]'
	@touch $@
