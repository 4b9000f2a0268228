# For a machine without ROS. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test

demo: .venv/plain.stamp
	$(BIN)/vio-nav demo --out out/demo

# The tests that run in real time go apart from those that fill the processor.
test: .venv/test.stamp
	$(BIN)/pytest -q -n 2 -m "not live"
	$(BIN)/pytest -q -n 2 -m live

$(BIN)/python:
	$(PYTHON) -m venv .venv
	touch .venv/COLCON_IGNORE

.venv/plain.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/test.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e ".[ros,mavlink,test]"
	touch $@
