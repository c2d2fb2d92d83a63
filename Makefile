# Short names for run.py, which does the work and needs no make.
PYTHON ?= python3

.PHONY: train test test-all lint setup
train test lint setup:
	$(PYTHON) run.py $@ $(ARGS)

test-all:
	$(PYTHON) run.py test --all $(ARGS)
