# %% [markdown]
# # From one report to a method of your own
#
# Run `python examples/tutorial.py`, which takes about a minute and leaves its plots in
# `results/tutorial`. Or open it as a notebook: in VS Code, or in Jupyter with Jupytext.
# The words are explained in `docs/glossary.md`.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import ccm_torch

TRIALS = int(os.environ.get("TUTORIAL_TRIALS", 25))
ROUNDS = int(os.environ.get("TUTORIAL_ROUNDS", 20))
PLOTS = Path("results/tutorial")
PLOTS.mkdir(parents=True, exist_ok=True)


def shown(figure, name):
    figure.savefig(PLOTS / f"{name}.png", dpi=150)
    plt.close(figure)
    return figure  # a notebook shows it


# %% [markdown]
# ## 1. A round of feedback by hand
#
# The base station has 32 antennas: 8 columns and 2 rows, in two polarisations. Three paths lead
# from it to a UE with one antenna. That channel is the row h.

# %%
rng = np.random.default_rng(1)
across = np.exp(1j * np.pi * np.outer([-0.35, -0.1, 0.2], np.arange(8)))
h = np.kron((rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))) @ across, np.ones(2)).ravel()
h /= np.linalg.norm(h)

# %% [markdown]
# The station sends pilots on 8 ports, through a 32 × 8 matrix Q. The first Q is the wide sector
# beam that reaches the UE best. The UE sees only hQ. It tries each codeword v of the Type I
# codebook, and reports the best one's index, the PMI, and its gain |hQv|², the CQI.

# %%
codebook = ccm_torch.type1_codebook(2, 2).numpy()
first_pilot = max(ccm_torch.first_pilots().numpy(), key=lambda q: np.linalg.norm(h @ q))
gains = np.abs(h @ first_pilot @ codebook) ** 2
pmi, cqi = gains.argmax(), gains.max()


def precision(beam):
    """The share of the best beam's gain that this one gets."""
    return abs(h @ beam) ** 2 / np.linalg.norm(beam) ** 2


print(f"PMI {pmi}, CQI {cqi:.3f}, precision {precision(first_pilot @ codebook[:, pmi]):.2f}")
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.plot(gains, ".", markersize=4)
axes.plot(pmi, cqi, "o", fillstyle="none", markersize=10, label="the report")
axes.set(xlabel="Codeword", ylabel="Gain at the UE", title="The station learns one of these points")
axes.legend()
shown(figure, "1_one_round")

# %% [markdown]
# ## 2. The paper's method
#
# Each report rules out some covariances C = hᴴh. The cutting-plane method takes the centre of
# those that are left, and designs the next Q so that the next report rules that centre out too.
# A `BaseStation` does both. It never sees h.


# %%
def play(method):
    station = ccm_torch.BaseStation(method, first_pilot, ue_antennas=1)
    for _ in range(ROUNDS):
        gains = np.abs(h @ station.pilot @ codebook) ** 2
        yield station.update(gains.argmax(), gains.max())


rounds, true = np.arange(1, ROUNDS + 1), np.outer(h.conj(), h)
centres = list(play("cutting-plane"))
figure, panels = plt.subplots(1, 3, figsize=(8, 2.9), layout="constrained", sharey=True)
titles = ("After round 1", f"After round {ROUNDS}", "The true covariance")
matrices = (centres[0].covariance, centres[-1].covariance, true)
for axes, matrix, title in zip(panels, matrices, titles, strict=True):
    image = axes.imshow(np.abs(matrix), vmin=0, vmax=np.abs(true).max())
    axes.set(title=title, xlabel="Antenna")
figure.colorbar(image, label="Magnitude")
shown(figure, "2_cutting_plane")

# %% [markdown]
# ## 3. The posterior
#
# `posterior` also knows that radio channels have few paths. It averages the channels that fit the
# reports, and gives a bound that its beam's precision exceeds with a probability of 90%.

# %%
means = list(play("posterior"))
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.plot(rounds, [precision(one.beam) for one in means], label="posterior")
axes.plot(rounds, [one.precision_bound for one in means], "C0:", label="its bound")
axes.plot(rounds, [precision(one.beam) for one in centres], label="cutting-plane")
axes.set(xlabel="Feedback round", ylabel="Beam precision", ylim=(0, 1.02), xticks=rounds[1::2])
axes.legend()
shown(figure, "3_posterior")

# %% [markdown]
# ## 4. A method of your own
#
# An estimator is a class with `update`. It gets one round's reports of many users at once, as
# torch tensors. This one averages the reported beams, each weighted by its CQI.


# %%
class BeamMean:
    def __init__(self, context):
        self.codewords, self.total, self.rounds = context.codebook.T, 0, 0

    def update(self, report):
        beam = report.pilot @ self.codewords[report.pmi][..., None]
        weight = report.received * report.cqi / beam.norm(dim=(1, 2)) ** 4
        self.total = self.total + weight[:, None, None] * beam @ beam.mH
        self.rounds += 1
        return ccm_torch.Estimate(self.total / self.rounds)


# %% [markdown]
# One channel proves little. A study runs every method on the same random channels, here of 3GPP's
# urban macro model. After the `+` stands the method whose pilots ours borrows. `type2` is the
# rival: a single, longer report, which needs pilots on all 32 antennas.

# %%
results = ccm_torch.run_study(
    methods=["mine=__main__:BeamMean+baseline", "cutting-plane", "posterior", "type2"],
    trials=TRIALS,
    rounds=ROUNDS,
    workers=1,  # other processes could not import a class from this script
)
print(results)
shown(results.plot(), "4_own_method")
