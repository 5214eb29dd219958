PYTHON ?= python3
BIN := .venv/bin
# The two test processes fill the cores, and spare BLAS threads would only spin.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test deployments lowest lint install

demo: install
	$(BIN)/lossml demo

test: install
	$(ONE_THREAD) $(BIN)/pytest --numprocesses 2 --dist loadfile

deployments: install
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[deployments]'
	$(BIN)/pytest tests/deployments

# The tests, in an environment of the lowest versions that pyproject.toml allows.
lowest: install
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable '.[premium,reserving]' 'glum>=3.0.2'
	$(BIN)/uv pip install --quiet --python .venv-lowest hypothesis pytest pytest-xdist
	$(ONE_THREAD) .venv-lowest/bin/pytest --numprocesses 2 --dist loadfile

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
