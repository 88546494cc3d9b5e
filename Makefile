PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
QUICK := tests/env/devices tests/env/kernel tests/env/simulator tests/baselines/heuristics \
	tests/baselines/test_baseline.py tests/baselines/mpc/test_mpc_controllers.py \
	tests/baselines/oracle/test_oracle.py tests/experiments/evaluation/test_benchmark.py \
	tests/project/test_architecture.py tests/project/test_release.py

.PHONY: benchmark results quick test check docs versions series

benchmark: .venv/installed
	$(BIN)/memg benchmark

results: .venv/installed
	$(BIN)/python scripts/results_table.py

quick: .venv/installed-dev
	$(PYTEST) $(QUICK)

test: .venv/installed-dev
	$(PYTEST)

check: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/python scripts/manual/build.py

versions:
	$(PYTHON) scripts/check_versions.py

# The sources of the bundled series pin old versions, so they get an environment of their own.
series:
	$(PYTHON) -m venv .venv/series
	.venv/series/bin/pip install -q -r scripts/requirements.txt
	.venv/series/bin/pip install -q --no-deps sustaingym==0.1.7 opendsm==1.2.7 ev2gym==2.0.0
	.venv/series/bin/python scripts/build_series.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

.venv/installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e ".[docs,multiagent,rl]"
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check --no-compile -e ".[dev]"
	touch $@ .venv/installed .venv/installed-docs
