# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BASE ?= HEAD~1
NATIVE = setup.py $(wildcard csrc/*.[ch] csrc/*/*.[ch] hevfast/_native/*.pyx hevfast/*.pxd hevfast/*/*.pxd hevfast/include/*.h)
C_FILES = $(shell find csrc hevfast/include tests -name '*.[ch]')
ASV = $(BIN)/asv

.PHONY: demo test lint format docs bench bench-quick bench-compare bench-site peers clean

demo: $(VENV)/built
	$(BIN)/hevfast demo

test: $(VENV)/test-tools
	$(BIN)/python -m pytest $(PYTEST_ARGS)

lint: $(VENV)/dev-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(C_FILES)
	$(BIN)/mypy

format: $(VENV)/dev-tools
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(C_FILES)

docs: $(VENV)/dev-tools
	$(BIN)/mkdocs build --strict

# Times the working tree. BENCH is a regular expression that picks benchmarks.
bench: $(VENV)/machine
	$(ASV) run --python=same $(if $(BENCH),--bench '$(BENCH)')

bench-quick: $(VENV)/machine
	HEVFAST_BENCH_SMALL=1 $(ASV) run --python=same --quick --show-stderr

# Fails if HEAD is more than 20% slower than BASE.
bench-compare: $(VENV)/machine
	$(ASV) continuous --factor 1.2 --interleave-rounds $(if $(BENCH),--bench '$(BENCH)') $(BASE) HEAD

# Adds HEAD to the stored results, and writes their site to .asv/html.
bench-site: $(VENV)/machine
	$(ASV) run --skip-existing-successful $(if $(BENCH),--bench '$(BENCH)') 'HEAD^!'
	$(ASV) publish

peers: $(VENV)/dev-tools
	$(BIN)/python benchmarks/peers/compare.py $(RACES)

clean:
	rm -rf $(VENV) build dist site .asv *.egg-info hevfast/_native/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: pyproject.toml $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Installs an extra's requirements alone, since asking pip for ".[test]" would compile the kernels again.
$(VENV)/%-tools: $(VENV)/built
	$(BIN)/python .ci/requirements.py $* > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@

$(VENV)/machine: $(VENV)/dev-tools
	$(ASV) machine --yes
	touch $@
