# Every target sets up .venv by itself, with the tested versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: fig2 figures ship test test-slurm test-quality quality lint bench

fig2: $(READY)
	$(BIN)/python -m ccm_torch.experiments.fig2 $(FLAGS)

figures: $(READY)
	$(BIN)/python -m ccm_torch.experiments.all $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.compare $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.mobility $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.cell $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.subbands $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.tables $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.changes $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.wrong_logs $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.untold $(FLAGS)
	$(BIN)/python -m ccm_torch.experiments.when_it_pays $(FLAGS)

# Replaces the shipped plots and tables by those of the same names in results/.
ship:
	for shipped in experiments/figures/*; do \
	  find results/ -maxdepth 2 -name "$$(basename $$shipped)" -exec cp {} $$shipped ';'; \
	done

# Some tests start many processes, which should not each compile the source.
test: $(READY)
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist worksteal

test-slurm: $(READY)
	$(BIN)/python -m pytest -m slurm

test-quality: $(READY)
	$(BIN)/python -m pytest -n 2 -m quality

# Two commits on paired trials: make quality FLAGS="--base HEAD~1 --cases 'paper*'"
quality: $(READY)
	$(BIN)/python -m quality $(FLAGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/ccm bench $(FLAGS)

# torch goes first, so that no other package chooses its build.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $$(grep '^torch==' constraints.txt)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
