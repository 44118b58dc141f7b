PYTHON ?= python3
BIN := .venv/bin

.PHONY: leaderboard test benchmark figures

leaderboard: .venv/installed
	$(BIN)/ddpc-gym compare

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -rs

# The libraries that we compare with stay out of .venv.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m benchmarks.speed

figures: .venv/installed
	$(BIN)/python -m benchmarks.publish

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed constraints.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

.venv-peers/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	touch $@
