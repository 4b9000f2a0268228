# For a machine without ROS. Everything is installed into a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TEST_PACKAGES = -e ".[ros,mavlink,import,test]" $(MORE_PACKAGES)

.PHONY: demo test

demo: $(VENV)/plain.stamp
	$(BIN)/vio-nav demo --out out/demo

# The tests that run in real time go apart from those that fill the processor.
test: $(VENV)/test.stamp
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not live"
	$(BIN)/pytest -q -n 3 -m live

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	touch $(VENV)/COLCON_IGNORE

$(VENV)/plain.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# uv installs the ROS wheels several times as fast as pip, but does not read pip's settings, such as a mirror.
$(VENV)/test.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --compile-bytecode --python $(BIN)/python $(TEST_PACKAGES) \
		|| $(BIN)/pip install -q $(TEST_PACKAGES)
	touch $@
