PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
HUMBLE_PYTHON ?= python3.10

.PHONY: setup demo test lint pytest test-jazzy test-humble test-install bench clean

setup: $(VENV)/.ready
	$(BIN)/python -m compileall -q vil_localizer  # as pip does for an install that is not editable
	$(BIN)/vil compile --install

$(VENV)/.ready: setup.py tools/requirements.txt tools/install_tf2_msgs.py tools/fetch_test_weights.py $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	touch $(VENV)/COLCON_IGNORE
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet $(addprefix -c ,$(CONSTRAINTS)) -r tools/requirements.txt -e '.[clouds,gnss,learned,mapping,test]'
	$(BIN)/python tools/install_tf2_msgs.py
	$(BIN)/python tools/fetch_test_weights.py
	sh tools/system_libraries.sh $(BIN)/python
	touch $@

demo: setup
	$(BIN)/vil demo

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint pytest

pytest: setup
	$(BIN)/pytest -n 2 --dist loadfile $(ONLY)

# The tests on the numpy and OpenCV generations of ROS 2 from apt, each in an environment of its own.
test-jazzy:
	$(MAKE) pytest VENV=.venv-jazzy CONSTRAINTS=tools/jazzy.txt

test-humble:
	$(MAKE) pytest VENV=.venv-humble CONSTRAINTS=tools/humble.txt PYTHON=$(HUMBLE_PYTHON)

test-install:
	sh tools/test_install.sh $(PYTHON)

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf out build dist *.egg-info
