PYTHON ?= python3
ARGS ?= +experiment=outperformer_spread
SEED ?= 0
N ?= 60
SOLVER ?= fast
# TORCH=cuda takes PyPI's build of torch, which has CUDA on Linux, in an environment of its own.
TORCH ?= cpu
VENV ?= $(if $(filter cuda,$(TORCH)),.venv-cuda,.venv)
CONSTRAINTS ?= constraints.txt
CPU_INDEX ?= https://download.pytorch.org/whl/cpu

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet -c $(CONSTRAINTS)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

ifeq ($(filter cpu cuda,$(TORCH)),)
$(error TORCH must be cpu or cuda, not '$(TORCH)')
endif

.PHONY: run test test-slow test-studies test-floors lint docs results benchmark proving-ground notebooks
.DELETE_ON_ERROR:

run: $(VENV)/.installed
	$(BIN)/python -m nnbsde.train $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow and not study"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m "slow and not study"

test-studies: $(VENV)/.installed-dev
	$(PYTEST) -m study

# Both tiers again, with the oldest version of each dependency that pyproject.toml allows.
test-floors: .venv-floors/floors.txt
	$(MAKE) test test-slow VENV=.venv-floors CONSTRAINTS=$<

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

results: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/results.py

benchmark: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py $(SUITES)

proving-ground: $(VENV)/.installed
	PYTHONPATH=benchmarks $(BIN)/python -m proving_ground --seed $(SEED) -n $(N) --solver $(SOLVER) $(OPTIONS)

notebooks: $(VENV)/.installed-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

.venv-floors/floors.txt: pyproject.toml tests/floors.py
	mkdir -p $(@D)
	$(PYTHON) tests/floors.py > $@

# Only torch comes from the CPU index. If it cannot be had there, the next line takes it from pip's
# usual index along with everything else. The short timeout keeps a blocked index from stalling.
$(VENV)/.installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
ifeq ($(TORCH),cpu)
	@echo "Installing the CPU build of torch. For a GPU, add TORCH=cuda to this command."
	@$(INSTALL) --no-deps --index-url $(CPU_INDEX) --retries 1 --timeout 15 torch 2> $(VENV)/cpu-torch.log \
	  || echo "The CPU index gave no torch (see $(VENV)/cpu-torch.log), so pip's usual build is used. On Linux it may bring 3 GB of CUDA."
endif
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) -e ".[dev]"
	touch $@
