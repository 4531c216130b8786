PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check

demo: .venv/.demo
	@$(BIN)/python -m examples.demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest $(ARGS)

check: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Dependency groups need pip 25.1.
.venv/.pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet 'pip>=25.1'
	@touch $@

.venv/.demo: pyproject.toml .venv/.pip
	$(BIN)/python -m pip install --quiet --editable '.[fastmcp,fasta2a,pydantic-ai]' --group demo
	@touch $@

.venv/.dev: pyproject.toml .venv/.pip
	$(BIN)/python -m pip install --quiet --editable '.[all]' --group dev
	@touch $@ .venv/.demo
