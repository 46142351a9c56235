# Every target installs what it needs into its own environment. Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-newest lint docs notebooks dsmts bench bench-all paper clean

demo: $(VENV)/has-plot
	$(BIN)/pdmpjax run morris-lecar --paths 4096 --t1 500 --steps 8 --plot demo.png

test: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --dist worksteal

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

test-newest:
	PYTHON=$(PYTHON) .ci/newest

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

# The executed copies go to build/. To refresh the committed ones: make notebooks INTO=notebooks
INTO ?= build/notebooks
notebooks: $(VENV)/has-dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute \
		--ExecutePreprocessor.record_timing=False --output-dir $(INTO) notebooks/*.ipynb

dsmts: $(VENV)/has-all
	$(BIN)/python -m benchmarks.dsmts

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.hodgkin_huxley

bench-all: bench
	$(BIN)/python -m benchmarks.growth
	$(BIN)/python -m benchmarks.stiff
	$(BIN)/python -m benchmarks.dimerisation
	$(BIN)/python -m benchmarks.network
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.scaling

paper: $(VENV)/has-all
	$(BIN)/python -m benchmarks.paper

clean:
	rm -rf $(VENV) build site demo.png

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
