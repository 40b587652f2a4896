"""The paper's figures and our comparison, each runnable with `python -m`."""
