PYTHON ?= python3
DEVICE ?= cuda
BIN := .venv/bin
DEMO := estimator=aqp,plug_in,majority steps=120 output_dir=runs/demo
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: setup demo test test-slow test-gpu test-engines test-oldest test-newest vllm-resolves versions lint root

setup: .venv/.installed

demo: setup
	$(BIN)/alft forecast $(DEMO) K=2,4,8,16
	$(BIN)/alft sweep $(DEMO) K=4,16 --samples-per-step 128 --jobs 2
	$(BIN)/alft report runs/demo

test: setup
	$(BIN)/pytest $(IN_PARALLEL) -m "not slow and not long"

test-slow: setup
	$(BIN)/pytest $(IN_PARALLEL) -m "slow or long"

# With no network there can be no .venv, so a Python that has the libraries is taken as it is.
test-gpu:
	@python=$(PYTHON); \
	if test -d .venv || ! $$python -c 'import pytest, trl, latex2sympy2_extended' 2>/dev/null; then \
		$(MAKE) --silent setup || exit; python=$(BIN)/python; \
	fi; \
	$$python -m pytest tests/gpu --device $(DEVICE) -rfEs

# The two ends of the ranges in pyproject.toml. alft itself is not installed there.
test-oldest test-newest: test-%: .venv-%/.installed
	PYTHONPATH=$(CURDIR) .venv-$*/bin/python -m pytest $(IN_PARALLEL) -m "not slow"
	.venv-$*/bin/python -m pytest tests/gpu --device cpu
	.venv-$*/bin/python -m benchmarks.gpu --tiny gsm8k

# vLLM caps Transformers, so too high a floor here would leave the extra with an old vLLM.
test-newest: vllm-resolves
vllm-resolves: setup
	echo 'vllm>=0.35' | $(BIN)/uv pip compile pyproject.toml - --extra vllm --quiet >/dev/null

.venv-%/.installed: tests/versions/%.txt | setup
	@echo "Installing the $* libraries into .venv-$*. With CUDA, they take about 6 GB."
	@$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-$*
	@$(BIN)/uv pip install --quiet --python .venv-$* --requirement $< \
		$$(grep -E '^(hypothesis|math-verify|pytest)' constraints.txt)
	@touch $@

RESOLVE := $(BIN)/uv pip compile pyproject.toml --quiet --upgrade --python-version 3.11 \
	--prerelease-package sympy=disallow --no-annotate --custom-compile-command "make versions"
versions: setup
	$(RESOLVE) --extra embeddings --resolution lowest-direct --output-file tests/versions/oldest.txt
	$(RESOLVE) --extra embeddings --output-file tests/versions/newest.txt

test-engines: .venv-engines/.installed .venv-hosts/.installed
	tests/engines/run.sh .venv-engines pytest tests/engines --numprocesses 2 --dist loadgroup

root:
	@test "$$(id -u)" = 0 || { echo "make test-engines needs root, for SLURM and for a network of its own."; exit 1; }

.venv-engines/.installed: pyproject.toml tests/engines/constraints.txt tests/versions/oldest.txt tests/engines/install.sh | root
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
