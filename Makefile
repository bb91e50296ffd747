PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: app demo quick test lint benchmark bitstream

demo: $(VENV)/.has-all
	$(BIN)/qcp-lab run configs/demo.yaml --db logs/demo.db

app: $(VENV)/.has-all
	$(BIN)/qcp-lab app

# Many tests start a process, which should not compile the packages anew. A quarter of the tests' time is spent
# waiting for emulated instruments, so two cores keep three workers busy.
test: $(VENV)/.has-test
	$(BIN)/python -m compileall -q qcp_lab drivers protocols
	$(BIN)/python -m pytest -q -n 3 --dist worksteal

quick: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/mypy --strict --platform win32
	$(BIN)/lint-imports

benchmark: $(VENV)/.has-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/app.py

bitstream: $(VENV)/.has-gateware
	$(BIN)/qcp-lab gateware --board hx8k --output build/gateware

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra that is installed.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
