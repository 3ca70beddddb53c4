PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-slow test-engines lint root

setup: .venv/.installed

demo: setup
	@$(BIN)/alft train

test: setup
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: setup
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m slow

test-engines: .venv-engines/.installed .venv-hosts/.installed
	tests/engines/run.sh .venv-engines pytest tests/engines --numprocesses 2 --dist loadgroup

root:
	@test "$$(id -u)" = 0 || { echo "make test-engines needs root, for SLURM and for a network of its own."; exit 1; }

.venv-engines/.installed: pyproject.toml tests/engines/constraints.txt tests/engines/install.sh | root
	@echo "Installing CPU builds of the engines into .venv-engines. This takes a few minutes."
	@PYTHON=$(PYTHON) tests/engines/install.sh .venv-engines
	@touch $@

.venv-hosts/.installed: packages/rewards/pyproject.toml tests/engines/install_hosts.sh $(shell find alft -name '*.py')
	@echo "Installing TRL 0.24 and verl into .venv-hosts."
	@PYTHON=$(PYTHON) tests/engines/install_hosts.sh .venv-hosts
	@touch $@

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or sys.exit("alft needs Python 3.11 to 3.13. Try: make PYTHON=python3.12")'
	@echo "Installing alft and its dependencies into .venv. The first time takes a few minutes."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	@touch $@
