PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: setup demo test lint bench clean

setup: $(VENV)/.ready

$(VENV)/.ready: setup.py tools/requirements.txt tools/install_tf2_msgs.py
	$(PYTHON) -m venv $(VENV)
	touch $(VENV)/COLCON_IGNORE
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet -r tools/requirements.txt -e '.[clouds,gnss,mapping,test]'
	$(BIN)/python tools/install_tf2_msgs.py
	sh tools/system_libraries.sh $(BIN)/python
	touch $@

demo: setup
	$(BIN)/vil demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf out build dist *.egg-info
