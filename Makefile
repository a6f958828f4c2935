PYTHON ?= python3
VENV ?= .venv
PYTEST = $(VENV)/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile --durations 5

.PHONY: demo test test-slow lint wheel minimums bench docs

demo: $(VENV)/.base
	$(VENV)/bin/jaxglm demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

wheel:
	PYTHON=$(PYTHON) .ci/wheel

minimums:
	PYTHON=$(PYTHON) .ci/minimums

# lifelines would bring back an older pandas, and so slow every other case.
bench: $(VENV)/.bench
	$(VENV)/bin/pip install --quiet --disable-pip-version-check --no-deps lifelines
	$(if $(filter gpu%,$(DEVICE)),$(VENV)/bin/pip install --quiet --disable-pip-version-check -e ".[cuda]")
	$(VENV)/bin/python bench/run.py $(CASES) $(if $(DEVICE),--device $(DEVICE))

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(VENV)/bin/mkdocs build --strict

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(VENV)/bin/pip install --quiet --disable-pip-version-check -e ".[$*]"
	touch $@
