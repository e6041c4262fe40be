PYTHON ?= python3
BIN := .venv/bin
PYTEST := PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/pytest

.PHONY: demo test test-slow lint validate bench docs programs programs-for-validation

demo: .venv/installed
	$(BIN)/pesfarm run drivers/examples/pimd-water-learned.toml --out runs/water-demo

# Many tests wait for other processes, so there are more runners than a small machine has cores.
# A file keeps to one runner, so that its kernels are compiled and its SLURM is started once.
test: .venv/installed-for-tests
	$(PYTEST) -n 4 --dist loadfile

test-slow: .venv/installed-for-tests
	$(PYTEST) -m slow -n 4 --dist loadfile

validate: .venv/installed-for-tests
	$(PYTEST) -m validate -v -s

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/installed-for-tests
	PATH="$(CURDIR)/$(BIN):$$PATH" PYTHONPATH="$(CURDIR)/tests" $(BIN)/python -m benchmarks

# What the tests need from conda-forge: a current Psi4, and clients of the socket engine.
programs: .programs/psi4 .programs/dftb .programs/lammps .programs/qe

programs-for-validation: programs .programs/cp2k

.programs/psi4:
	micromamba create -y -q -p $(CURDIR)/$@ -c conda-forge 'psi4>=1.10' \
		dftd3-python dftd4-python tomli gcp-correction pyddx

.programs/dftb:
	micromamba create -y -q -p $(CURDIR)/$@ -c conda-forge 'dftbplus=*=nompi*'

.programs/lammps:
	micromamba create -y -q -p $(CURDIR)/$@ -c conda-forge 'lammps=*=cpu*nompi*'

.programs/qe:
	micromamba create -y -q -p $(CURDIR)/$@ -c conda-forge qe

# Later builds need a newer C library than Debian 12 has.
.programs/cp2k:
	micromamba create -y -q -p $(CURDIR)/$@ -c conda-forge 'cp2k=2024.2=*nompi*'

docs: .venv/installed-for-tests
	PYTHONPATH=tests $(BIN)/python -m support.reference > docs/reference.md
	PYTHONPATH=tests $(BIN)/python -m support.warnings_page > docs/warnings.md
	PYTHONPATH=tests $(BIN)/python -m support.figures
	$(BIN)/mkdocs build --quiet

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pesfarm needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-for-tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test]'
	touch $@ .venv/installed
