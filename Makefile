PYTHON ?= python3
VENV ?= .venv
# For `make matrix`: the two interpreters, the lowest versions that pyproject.toml allows, and Colab's.
PYTHON_311 ?= python3.11
PYTHON_313 ?= python3.13
LOWEST = jax==0.8.0 jaxlib==0.8.0 numpy==2.0.0 optax==0.2.5 scipy==1.15.0 threadpoolctl==3.5.0 \
	matplotlib==3.8.4 tqdm==4.66.0 pandas==2.2.2 xarray==2025.1.0 tensorly==0.9.0 pyttb==1.8.4 pooch==1.8.0 \
	scikit-learn==1.6.0 pyarrow==16.0.0 cftime==1.6.4
COLAB = jax==0.11.1 jaxlib==0.11.1 numpy==2.1.3 scipy==1.16.3 optax==0.2.8 pandas==2.2.3 xarray==2025.12.0 \
	scikit-learn==1.6.1

.PHONY: demo test pytest matrix benchmark docs notebooks clean

demo: .venv-demo/installed
	.venv-demo/bin/python -m experiments.demo

test: $(VENV)/installed
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(MAKE) pytest ARGS="-m 'not slow'"

# With BLAS threads, two workers on two cores would spend their time waiting for each other.
pytest: $(VENV)/installed
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest -q -n 2 --dist loadfile $(ARGS)

matrix:
	$(MAKE) pytest PYTHON=$(PYTHON_311) VENV=.venv-lowest PINS="$(LOWEST)"
	$(MAKE) pytest PYTHON=$(PYTHON_311) VENV=.venv-311
	$(MAKE) pytest PYTHON=$(PYTHON_313) VENV=.venv-313
	$(MAKE) pytest PYTHON=$(PYTHON_313) VENV=.venv-colab PINS="$(COLAB)"

docs: $(VENV)/installed
	$(VENV)/bin/python docs/make_api.py

notebooks: $(VENV)/installed
	$(VENV)/bin/pip install -q ipykernel nbclient
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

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
	$(VENV)/bin/pip install -q -e ".[test]" $(PINS)
	touch $@
