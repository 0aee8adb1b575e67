# The first Python here that is 3.11 or later; override with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo docs docs-update quick test test-slow test-lowest lint

demo: $(VENV)/.examples
	$(BIN)/python examples/frogs.py

# The site goes to build/site. docs-update also writes the examples' new output and figures into the pages.
docs: $(VENV)/.docs
	$(BIN)/python -m manual

docs-update: $(VENV)/.docs
	$(BIN)/python -m manual --update

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow'

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -m slow

# Some tests from every folder: the released interface, saved files, each model, and the checks of input.
QUICK := \
	tests/test_release.py \
	tests/test_docs.py \
	tests/cli/test_help.py \
	tests/cli/test_messages.py \
	tests/data/formulas/test_formulas.py \
	tests/data/reading/test_reading.py \
	tests/data/test_design.py \
	tests/data/test_values.py \
	tests/explore/test_lorelogram.py::test_bins_and_slope_against_plain_counting \
	tests/explore/test_odds_ratio.py::test_one_map_against_plain_counting \
	tests/geometry \
	tests/inference/test_godambe.py \
	tests/inference/test_optimize.py \
	tests/latent/test_methods.py::test_auto \
	tests/latent/test_terms.py \
	tests/models/test_cross_ratio_fit.py::test_agrees_with_scipy_on_the_papers_formulas \
	tests/models/test_lattice.py::test_autologistic_against_enumeration_with_a_hole \
	tests/models/test_lattice.py::test_two_scale_is_a_logistic_regression_and_a_latent_logit \
	tests/models/test_max_stable.py::test_independence_is_the_complementary_log_log \
	tests/models/test_probit.py::test_all_nugget_is_ordinary_probit \
	tests/mvn/test_log_prob.py::test_all_outcomes_of_a_probit_sum_to_one \
	tests/numerics \
	tests/results/test_storage.py::test_everything_comes_back \
	tests/results/test_storage.py::test_refused_files \
	tests/runtime/test_files.py \
	tests/validation/test_scores.py \
	tests/test_package.py
quick: $(VENV)/.dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal -k 'not example_runs' $(QUICK)

# The tests with the lowest version of each dependency that pyproject.toml allows. TESTS takes pytest's arguments.
# The second installation adds the test tools, and may not raise any of those versions.
TESTS ?= -n auto --maxprocesses 4 --dist worksteal
LOWEST ?= .venv-lowest
test-lowest: $(BIN)/pip
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[geo]'
	$(BIN)/uv pip freeze --quiet --python $(LOWEST) --exclude-editable > $(LOWEST)/versions.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/versions.txt --editable '.[dev]'
	$(LOWEST)/bin/python -m pytest $(TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "spatbin-jax needs Python 3.11 or later."; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.docs $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
