PYTHON ?= python3
BIN := .venv/bin
LINEAR := paper noisy harsh transmission load-change boeing tank reactor cart-pendulum four-tank column room
SCENARIOS := $(LINEAR) pendulum mountain-car disk swing-up extraction
PAPER_FIGURES := paper-tracking window-paper-error noise-paper-error horizon-paper-error

.PHONY: leaderboard test lint pytest studies benchmark figures

leaderboard: .venv/installed
	$(BIN)/ddpc-gym compare

test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Many tests start workers and wait for them: bytecode speeds that up, and a third process fills the wait.
pytest: .venv/installed-dev
	$(BIN)/python -m compileall -q ddpc_gym agents evaluation
	$(BIN)/pytest -q -n 3 --dist worksteal -rs

# The promises that take many seeds to check.
studies: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal benchmarks/test_studies.py

# The libraries that we compare with stay out of .venv. pip gave them bytecode, so ours gets it too.
benchmark: .venv-peers/installed
	.venv-peers/bin/python -m compileall -q ddpc_gym agents evaluation
	.venv-peers/bin/python -m benchmarks.speed

# The figures and scores in the docs.
figures: .venv/installed-dev
	$(BIN)/ddpc-gym compare --seeds 100 --out results/all $(SCENARIOS:%=--scenario %)
	$(BIN)/ddpc-gym compare --seeds 100 --out results/variants $(LINEAR:%=--scenario %) --agent robust-deepc --agent cl-deepc \
		--agent 'cl-deepc(terminal=True)'
	$(BIN)/ddpc-gym reproduce
	$(BIN)/ddpc-gym reproduce robust-deepc
	$(BIN)/ddpc-gym reproduce cl-deepc
	cp results/reproduce-robust-deepc/figures/four-tank-tracking.png results/reproduce-cl-deepc/figures/sliding.png docs/figures
	cp results/all/figures/paper-samples.png results/all/figures/load-change-tracking.png docs/figures
	cp $(PAPER_FIGURES:%=results/reproduce/figures/%.png) docs/figures
	$(BIN)/python -m benchmarks.learning curves --figure docs/figures/learning-curves.png

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

# It also fetches the solver's C source, which the export's tests then find in the cache.
.venv/installed-dev: .venv/installed constraints.txt
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/python -c 'from agents.export.daqp_source import read_daqp; read_daqp(None)'
	touch $@

# TinyMPC asks for an older SciPy, but works with ours. Building it takes a C++ compiler.
.venv-peers/installed: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --editable . --requirement benchmarks/requirements.txt
	.venv-peers/bin/pip install --quiet --no-deps tinympc==0.0.8
	touch $@
