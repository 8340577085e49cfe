PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test lint bench figures example-data clean

demo: $(VENV)/.monitor
	$(BIN)/nzpc demo $(ARGS)

quick: lint
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -p tests.quick -n 4 --dist loadfile -q -rfE $(ARGS)

# The tests start many short processes, which cached bytecode speeds up, and much of their time is waiting.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 4 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

figures: $(VENV)/.dev
	$(BIN)/python -m benchmarks.figures docs/images

example-data: $(VENV)/.dev
	for name in cstr tclab-sim quadruple-tank-sim ph-sim; do \
		$(BIN)/nzpc excite config/$$name.toml --out config/$$name.csv --seed 1 --force || exit; \
	done

clean:
	rm -rf $(VENV) build dist

# Marks that the extra of this name is installed.
$(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
