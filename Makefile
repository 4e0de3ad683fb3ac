PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e
PLAIN := .venv/.plain
FULL := .venv/.full

.PHONY: demo test quick lint install

demo: $(PLAIN)
	$(BIN)/omni-fm demo --out runs/demo

test: lint
	$(BIN)/pytest -n auto --dist loadfile

quick: $(FULL)
	$(BIN)/pytest -n auto --dist loadfile -m "not slow"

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
