PYTHON ?= python3
VENV ?= .venv
# What pip is asked for first. On Linux, PyPI's PyTorch brings gigabytes of CUDA, which only a GPU
# needs. `make demo TORCH=torch` takes it all the same.
ifeq ($(shell uname -s; nvidia-smi -L 2>/dev/null | grep ^GPU),Linux)
TORCH ?= torch==2.13.0+cpu --no-deps --index-url https://download.pytorch.org/whl/cpu
else
TORCH ?= torch
endif
# The tests of a file share their fits, so each file stays on one worker.
WORKERS ?= --numprocesses 2 --dist loadfile
# Each worker has a core, so more threads only get in the other's way.
THREADS ?= OMP_NUM_THREADS=1
BIN := $(VENV)/bin

LOWEST := $(VENV)-lowest
QUICK := model/test_narx estimators/test_regressor classification/test_classifier \
	model/storage/test_files model/export/test_export diagnostics/test_diagnostics \
	records/test_categories model/running/test_new_records model/test_ensemble \
	plots/test_plots model/reports/test_summary logs/test_read_log

# Those of PyTorch 2.7 to 2.11. The other tests have the lowest and the newest.
TRITONS := 3.3.1 3.4.0 3.5.1 3.6.0

.PHONY: demo test test-all test-lowest test-triton lint bench notebooks

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(THREADS) $(BIN)/python -m pytest $(WORKERS) -m 'not slow'

test-all: test test-lowest test-triton
	$(THREADS) $(BIN)/python -m pytest $(WORKERS) -m slow

# A quick part of the tests, at the lowest versions that pyproject.toml admits.
test-lowest: $(LOWEST)/.ready
	$(THREADS) NUMBA_CACHE_DIR=$(LOWEST)/kernels $(LOWEST)/bin/python -m pytest $(WORKERS) \
		$(QUICK:%=tests/%.py) \
		tests/devices/test_devices.py::test_the_triton_kernels_compile_and_fit_a_workstations_card \
		tests/model/running/test_hidden.py::test_a_baseline_without_lags_keeps_records_apart_and_runs_in_c \
		'tests/test_docs.py::test_a_pages_examples_run_and_print_what_it_shows[README]'

test-triton: $(VENV)/.dev $(TRITONS:%=$(VENV)/triton-%)
	for version in $(TRITONS); do \
		PYTHONPATH=$(VENV)/triton-$$version $(BIN)/python -m benchmarks.ptx --check || exit 1; \
	done

$(VENV)/triton-%: | $(VENV)/.core
	$(BIN)/pip install --quiet --no-deps --target $@ triton==$*

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.manual

# Runs the notebooks and the README's example, and stores what they show.
notebooks: $(VENV)/.notebooks
	$(BIN)/python -m benchmarks.picture
	IPYKERNEL_CELL_NAME='<cell>' $(BIN)/jupyter nbconvert --execute --inplace \
		--ExecutePreprocessor.record_timing=False notebooks/*.ipynb

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable .
	touch $@

# Later releases of pytest and pyparsing warn of how these old versions call them.
$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet $$($(PYTHON) .ci/lowest.py) \
		hypothesis pytest-xdist statsmodels 'pytest<9' 'pyparsing<3.3'
	touch $@

# One stamp for each extra.
$(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
