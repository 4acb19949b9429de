PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist worksteal -p no:pytest-qt -p no:napari --durations 15
INSTALL := $(BIN)/pip install --quiet --quiet --disable-pip-version-check
WAIT := The first time, that downloads about 3 GB on Linux, and takes some minutes.

.PHONY: demo check programs test test-slow test-kernels kernels napari lowest lint docs notebooks package bench bench-gpu quality comparison experiments weights

demo: .venv/.base
	@$(BIN)/torchvex demo

test: .venv/.test
	$(PYTEST) -m "not slow and not napari"

test-slow: .venv/.test
	$(PYTEST) -m "slow and not kernels"

test-kernels: .venv/.test
	$(PYTEST) -m kernels

# Every check. It notes for CI which kernels and which pyproject.toml have passed the long ones.
check: programs
	$(MAKE) -j1 lint docs test test-slow package notebooks napari test-kernels kernels lowest
	.ci/fingerprint record kernels
	.ci/fingerprint record lowest

programs:
	bash .ci/programs

napari: .venv/.dev
	xvfb-run --auto-servernum --server-args="-screen 0 1400x900x24" $(BIN)/pytest -q -m napari tests/napari_plugin

lowest: .venv/.dev
	bash .ci/lowest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# Runs them in quick mode; `make notebooks FLAGS=--save` runs them in full and keeps the pictures.
notebooks: .venv/.dev
	$(BIN)/python notebooks/run.py $(FLAGS)

package: .venv/.dev
	bash .ci/package

kernels: kernels-75 kernels-80 kernels-90

# Builds the Triton kernels for sm_75, sm_80 or sm_90, with no GPU, and reports their registers and spills.
kernels-%: .venv/.dev
	$(BIN)/python -m benchmarks.gpu_build $*

# With the Python that has PyTorch for the GPU; it installs nothing.
bench-gpu:
	$(if $(wildcard $(BIN)/pytest),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu

# The rest read the data sets in $TORCHVEX_DATA, and write their tables into docs/.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.lead
	$(BIN)/python -m benchmarks.series
	$(BIN)/python -m benchmarks.inverse solver
	$(BIN)/python -m benchmarks.speed

quality: .venv/.bench
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.instruments
	$(BIN)/python -m benchmarks.corpus
	$(BIN)/python -m benchmarks.trust
	$(BIN)/python -m benchmarks.inverse
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.own_data
	$(BIN)/python -m benchmarks.pictures

comparison: .venv/.test
	$(BIN)/python -m benchmarks.papers

experiments: .venv/.test
	$(BIN)/python -m train.experiments
	$(BIN)/python -m train.parameters
	$(BIN)/python -m train.in_network
	$(BIN)/python -m train.non_local

weights: .venv/.test
	$(BIN)/python -m train.weights $(NAMES)

$(BIN)/python:
	@$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	@echo "Installing torchvex into .venv. $(WAIT)"
	@$(INSTALL) -e .
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	@echo "Installing torchvex[$*] into .venv. $(WAIT)"
	@$(INSTALL) -e ".[$*]"
	@touch $@ .venv/.base $(if $(filter dev,$*),.venv/.test)
