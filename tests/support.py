"""Channels, loops and logs that several tests share."""

import csv
import sys
from pathlib import Path

import numpy as np
import torch

from ccm_torch import run_study
from ccm_torch.core.linalg import squared_norm
from ccm_torch.core.streams import Streams
from ccm_torch.files.logs import reader
from ccm_torch.files.logs.settings import LogSettings
from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.panel import panel_for, port_layout
from ccm_torch.nr.sectors import best_sector, sector_pilots
from ccm_torch.nr.ue import UserEquipment
from tests.seeds import generator

ROOT = Path(__file__).parent.parent
CPU = torch.device("cpu")
CCM = [sys.executable, "-m", "ccm_torch"]
HALF = {"panel": "4x2", "ports": 4}


def rayleigh(trials, rows, antennas, seed=0):
    channel = Streams(seed, "test", range(trials), CPU).normal(rows, antennas)
    return channel / squared_norm(channel).sqrt()[:, None, None]


def few_paths(trials, rows=1, seed=0):
    """Four paths in one cluster near the horizon, on an 8x2 panel."""
    rng = generator(seed)
    azimuth = rng.uniform(-0.6, 0.6, (trials, 1)) + 0.15 * rng.normal(size=(trials, 4))
    across = np.exp(1j * np.pi * azimuth[..., None] * np.arange(8))
    down = np.exp(0.2j * rng.normal(size=(trials, 4, 1)) * np.arange(2))
    gains = rng.normal(size=(trials, rows, 2, 4, 2)) @ [1, 1j]
    channel = np.einsum("tupk,tkc,tkr->tupcr", gains, across, down).reshape(trials, rows, 32)
    return torch.from_numpy(channel / np.linalg.norm(channel, axis=(1, 2), keepdims=True))


def walking(trials, rounds, turn=0.19, rows=1, seed=0):
    """Twelve paths in two clusters, each with its own Doppler: (trials, rounds, rows, 32)."""
    rng = generator(seed)
    azimuth = rng.uniform(-0.7, 0.7, (trials, 2, 1)) + 0.08 * rng.normal(size=(trials, 2, 6))
    across = np.exp(1j * np.pi * azimuth.reshape(trials, 12, 1) * np.arange(8))
    gains = rng.normal(size=(trials, rows, 2, 12, 2)) @ [1, 1j]
    doppler = turn * np.cos(rng.uniform(0, np.pi, (trials, 1, 12)))
    phases = np.exp(1j * doppler * np.arange(rounds)[:, None])
    track = np.einsum("tupk,tkc,tsk->tsupc", gains, across, phases).repeat(2, -1)
    track = track.reshape(trials, rounds, rows, 32)
    return torch.from_numpy(
        track / np.linalg.norm(track.reshape(trials, -1), axis=1)[:, None, None, None] * rounds**0.5
    )


def two_delays(trials, subcarriers=10, rows=1, seed=0):
    """Two clusters of like power at different delays: (trials, subcarriers, rows, 32)."""
    first, second = (few_paths(trials, rows, seed + k)[:, None] for k in range(2))
    turns = torch.exp(-2j * np.pi * 1.3 * torch.arange(subcarriers).double() / subcarriers)
    return (first + second * turns[:, None, None]) / 2**0.5


def halved(channels):
    """The left half of the panel, for `HALF`. Chains take half the time on it."""
    return 2**0.5 * channels.unflatten(-1, (2, 8, 2))[..., :4, :].flatten(-3)


def study(channels, axes="trial,ue,antenna", **settings):
    """The per-trial results of `run_study` on an array, by method."""
    np.save("channels.npy", np.asarray(channels))
    return run_study(channels="channels.npy", axes=axes, workers=1, **settings).trials


def start(method, channel, ports=8, rank="rows", history=None, site=None, **settings):
    """A loop, and the UE that answers it."""
    settings, device = MethodSettings(**settings), channel.device
    panel = panel_for(channel.shape[2], settings.panel)
    first = best_sector(channel, sector_pilots(panel, port_layout(ports)).to(device))
    rank = channel.shape[1] if rank == "rows" else rank
    loop = Loop(resolve_method(method), first, settings, rank=rank, history=history, site=site)
    streams = Streams(0, "ue", range(len(channel)), device)
    noise = (settings.ceq_db, settings.snr_db, settings.cqi_step_db)
    return loop, UserEquipment(channel, loop.context.codebook, streams, *noise)


def play(loop, user, rounds):
    """The estimate of each round."""
    everyone = torch.ones(len(user.channel), dtype=torch.bool, device=user.channel.device)
    return [loop.step(Feedback(*user.report(loop.pilot), everyone)) for _ in range(rounds)]


def precision(channel, estimate):
    best = torch.linalg.matrix_norm(channel, 2).square()
    return squared_norm(channel @ estimate.beam[..., None]) / best


def record(method, channel, rounds, **settings):
    """A log's arrays."""
    loop, user = start(method, channel, **settings)
    rows = []
    for _ in range(rounds):
        rows.append((loop.pilot, *user.report(loop.pilot)))
        play(loop, user, 1)
    parts = (torch.stack(part, 1).numpy() for part in zip(*rows, strict=True))
    return dict(zip(("Q", "pmi", "cqi"), parts, strict=True))


def read_log(path, **options):
    return reader.read_log(path, LogSettings(**options))


def summary(folder):
    with (Path(folder) / "summary.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def same_trials(first, second):
    with np.load(Path(first) / "trials.npz") as one, np.load(Path(second) / "trials.npz") as other:
        np.testing.assert_equal(dict(one), dict(other))
