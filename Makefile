PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e
PLAIN := .venv/.plain
FULL := .venv/.full
# Keep the order of the files, in which tests/conftest.py puts the longest first.
PARALLEL := -n auto --dist loadfile --no-loadscope-reorder

# The tests start many processes, and without cached bytecode each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint install

demo: $(PLAIN)
	$(BIN)/omni-fm demo --out runs/demo

test: lint
	$(BIN)/pytest $(PARALLEL)

quick: $(FULL)
	$(BIN)/pytest $(PARALLEL) -m "not slow"

lint: $(FULL)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(FULL)

$(PLAIN): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

$(FULL): $(PLAIN)
	$(INSTALL) ".[dev,braindecode,deepspeed,onnx,tensorboard]"
	touch $@
