PYTHON ?= python3
BIN := .venv/bin
SCENARIOS := paper noisy harsh transmission load-change boeing tank reactor cart-pendulum four-tank column room
PAPER_FIGURES := paper-tracking window noise horizon

.PHONY: leaderboard test benchmark figures

leaderboard: .venv/installed
	$(BIN)/ddpc-gym compare

test: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal -rs

# The libraries that we compare with stay out of .venv.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m benchmarks.speed

# The figures and scores in the docs.
figures: .venv/installed
	$(BIN)/ddpc-gym compare --seeds 100 --out results/all $(SCENARIOS:%=--scenario %)
	$(BIN)/ddpc-gym reproduce
	cp results/all/figures/paper-samples.png results/all/figures/load-change-tracking.png docs/figures
	cp $(PAPER_FIGURES:%=results/reproduce/figures/%.png) docs/figures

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
