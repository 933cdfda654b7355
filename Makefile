PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test lint docs mutate validate bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[server,dev]'
	touch $@

demo: install
	$(BIN)/emberline demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build

mutate: install
	$(BIN)/python tools/mutate.py

validate: .venv/.release .venv-peers/.installed
	-$(MAKE) .venv-petitradtrans/.installed
	$(BIN)/pytest -m validation --numprocesses 2 --dist worksteal --verbose -r A

.venv-peers/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement benchmarks/peers.txt
	touch $@

# petitRADTRANS compiles Fortran. Where that fails, its tests skip. Its mpi4py would need an MPI library.
.venv-petitradtrans/.installed:
	rm -rf $(@D)
	if command -v gfortran; then $(PYTHON) -m venv $(@D); \
	else micromamba create --yes --quiet --prefix "$(CURDIR)/$(@D)" --channel conda-forge python=3.12 pip gfortran; fi
	PATH="$(CURDIR)/$(@D)/bin:$$PATH" $(@D)/bin/python -m pip install --quiet petitRADTRANS==3.4.0 || { rm -rf $(@D); false; }
	$(@D)/bin/python -m pip uninstall --quiet --yes mpi4py
	touch $@

# What release 0.1 needs besides. Some tests and benchmarks run it from the history.
.venv/.release: $(INSTALLED)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt corner==2.3.0 limits==5.8.0
	touch $@

bench: .venv/.release .venv-peers/.installed
	-$(MAKE) .venv-petitradtrans/.installed
	$(BIN)/python benchmarks/run.py $(ROWS)
