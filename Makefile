# For a machine without ROS. Everything is installed into a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TEST_PACKAGES = -e ".[ros,mavlink,import,refine,test]" $(MORE_PACKAGES)
# The tests start hundreds of processes. uv compiles no bytecode, so each would take seconds to import its libraries.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-live test-offline test-slow

demo: $(VENV)/plain.stamp
	$(BIN)/vio-nav demo --out out/demo

# The tests that run in real time mostly wait. The others run beside them, on what they leave of the processor.
test: $(VENV)/test.stamp
	@$(MAKE) --no-print-directory --keep-going --jobs 2 test-live test-offline

test-live: $(VENV)/test.stamp
	$(BIN)/pytest -q -n 2 -m live

test-offline: $(VENV)/test.stamp
	nice -n 19 $(BIN)/pytest -q -n 2 --dist worksteal -m "not live and not slow"

test-slow: $(VENV)/test.stamp
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	touch $(VENV)/COLCON_IGNORE

# The demo also runs where GTSAM has no wheel.
$(VENV)/plain.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q -e ".[refine]" || $(BIN)/pip install -q -e .
	touch $@

# uv installs the ROS wheels several times as fast as pip, but does not read pip's settings, such as a mirror.
$(VENV)/test.stamp: setup.cfg | $(BIN)/python
	$(BIN)/pip install -q uv
	$(BIN)/uv pip install -q --python $(BIN)/python $(TEST_PACKAGES) \
		|| $(BIN)/pip install -q $(TEST_PACKAGES)
	touch $@
