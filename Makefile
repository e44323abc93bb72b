PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test benchmark clean

demo: .venv-demo/installed
	.venv-demo/bin/python -m experiments.demo

test: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/pytest -q -n 2 --dist loadfile

benchmark: .venv-demo/installed
	.venv-demo/bin/python -m experiments.benchmark $(ARGS)

clean:
	rm -rf .venv .venv-* results

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install -q -e ".[experiments]"
	touch $@

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install -q -e ".[test]"
	touch $@
