# `make demo` and `make test` do all their own set-up on Debian or Ubuntu.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SYSTEM_PACKAGES := build-essential python3-dev python3-venv libsuitesparse-dev libopenblas-dev

.PHONY: demo test test-lowest lint docs install system

demo: install
	$(BIN)/eustace demo --out demo

test: install
	$(BIN)/pytest -q -n 2 --dist loadfile

# The tests again, in an environment of their own that holds the oldest release of each dependency that we allow.
test-lowest: | system
	mkdir -p $(VENV)-lowest
	sed -nE 's/^    "([A-Za-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml > $(VENV)-lowest/lowest.txt
	$(MAKE) test VENV=$(VENV)-lowest PINS='--constraint $(VENV)-lowest/lowest.txt'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a site: open site/index.html. A broken link or a missing name fails the build.
docs: install
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml | system
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PINS) --editable '.[dev,docs,mpich]'
	touch $@

# Elsewhere, install SuiteSparse, a BLAS and a C++ compiler yourself.
system:
	@command -v apt-get >/dev/null || exit 0; \
	missing=$$(for package in $(SYSTEM_PACKAGES); do \
		dpkg-query -W -f '$${Status}' $$package 2>/dev/null | grep -q 'ok installed' || echo $$package; done); \
	[ -n "$$missing" ] || exit 0; \
	[ "$$(id -u)" = 0 ] || sudo=sudo; \
	$$sudo apt-get update -qq && \
	$$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $$missing
