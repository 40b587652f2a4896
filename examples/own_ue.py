"""Drive a base station from your own simulator: here, a UE in a few lines of NumPy."""

import numpy as np

import ccm_torch

rng = np.random.default_rng(1)
codebook = ccm_torch.type1_codebook(2, 2).numpy()

# Three paths to a single-antenna UE, on 8 columns and 2 rows in two polarisations.
columns = np.exp(1j * np.pi * np.outer(rng.uniform(-0.6, 0.6, 3), np.arange(8)))
gains = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
channel = np.kron(gains @ columns, np.ones(2)).ravel()


def report(pilot):
    gain = np.abs(channel @ pilot @ codebook) ** 2
    return gain.argmax(), gain.max()


sectors = ccm_torch.first_pilots().numpy()
first_pilot = max(sectors, key=lambda pilot: np.linalg.norm(channel @ pilot))
station = ccm_torch.BaseStation("posterior", first_pilot=first_pilot, ue_antennas=1)
for _ in range(35):
    estimate = station.update(*report(station.pilot))
    if estimate.precision_bound >= 0.95:
        break

precision = abs(channel @ estimate.beam) ** 2 / np.linalg.norm(channel) ** 2
print(f"stopped after {station.rounds} rounds at a beam precision of {precision:.3f}")
