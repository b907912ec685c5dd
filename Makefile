PYTHON ?= python3
BIN := .venv/bin
# Packages are compiled as they are first imported, which is quicker than all of them at once.
unexport PYTHONDONTWRITEBYTECODE
# The tests use a process for each core, so threads would only contend.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test docs lint

demo: .venv/installed
	$(BIN)/pyomo-rto demo

test: .venv/installed
	$(BIN)/python -m pytest -n auto

# A warning, such as for a broken link, fails the build.
docs: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[docs]"
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/docs
	@echo "Open build/docs/index.html"

# mypy cannot follow package_dir, so it reads an installed copy.
lint: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile mypy ruff
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --target build/stage .
	cd build/stage && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p pyomo_rto

.venv/installed: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@
