"""TR 38.901 channels from Sionna, whose global state is fenced in here."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ccm_torch.core.devices import single_thread, usable_gpus
from ccm_torch.nr.panel import Panel

SUBCARRIERS = 48  # across a wideband channel
CDL_DELAY_SPREAD = 300e-9  # the "long" spread of TR 38.901 table 7.7.3-1


def draw_channels(
    model: str,
    count: int,
    seed: int,
    *,
    panel: Panel,
    ue_antennas: int,
    carrier_hz: float,
    speed_mps: float,
    bandwidth_hz: float,
) -> Tensor:
    """Downlink H on the CPU: (count, subcarriers · UE antennas, antennas), without path loss.

    Sionna's draws depend on `count`, so callers keep it fixed.
    """
    with _fenced(seed), single_thread():
        from sionna.phy.channel import tr38901

        arrays = _arrays(tr38901, panel, ue_antennas, carrier_hz)
        if model.startswith("cdl-"):
            link = tr38901.CDL(
                model[-1].upper(),
                CDL_DELAY_SPREAD,
                carrier_hz,
                min_speed=speed_mps,
                max_speed=speed_mps,
                **arrays,
            )
            paths, delays = link(count, 1, 1.0)
        else:
            paths, delays = _drop_users(tr38901, model, count, carrier_hz, speed_mps, arrays)
    gains = paths[:, 0, :ue_antennas, 0, :, :, 0].to(torch.complex128)
    subcarriers = SUBCARRIERS if bandwidth_hz else 1
    offsets = ((torch.arange(subcarriers).double() + 0.5) / subcarriers - 0.5) * bandwidth_hz
    phases = torch.exp(-2j * math.pi * delays[:, 0, 0, :, None].double() * offsets)
    return torch.einsum("tuap,tpf->tfua", gains, phases).flatten(1, 2)


@contextmanager
def _fenced(seed: int) -> Iterator[None]:
    """Importing or seeding Sionna reseeds torch's global generators."""
    with torch.random.fork_rng(devices=range(usable_gpus())):
        from sionna.phy import config

        # Sionna offers no public way to put its generators back where they were.
        saved = dict(vars(config))
        try:
            config.device, config.precision, config.seed = "cpu", "single", seed
            yield
        finally:
            vars(config).update(saved)


def _arrays(tr38901: Any, panel: Panel, ue_antennas: int, carrier_hz: float) -> dict[str, Any]:
    """A cross-polarised sector panel, and a line of omnidirectional V/H pairs at the UE."""
    station = tr38901.PanelArray(
        num_rows_per_panel=panel.rows,
        num_cols_per_panel=panel.columns,
        polarization="dual",
        polarization_type="cross",
        antenna_pattern="38.901",
        carrier_frequency=carrier_hz,
    )
    user = tr38901.PanelArray(
        num_rows_per_panel=1,
        num_cols_per_panel=math.ceil(ue_antennas / 2),
        polarization="dual",
        polarization_type="VH",
        antenna_pattern="omni",
        carrier_frequency=carrier_hz,
    )
    return {"bs_array": station, "ut_array": user, "direction": "downlink"}


def _drop_users(
    tr38901: Any,
    scenario: str,
    count: int,
    carrier_hz: float,
    speed_mps: float,
    arrays: dict[str, Any],
) -> tuple[Tensor, Tensor]:
    from sionna.phy.channel import gen_single_sector_topology

    model = {"uma": tr38901.UMa, "umi": tr38901.UMi, "rma": tr38901.RMa}[scenario]
    indoor_loss = {} if scenario == "rma" else {"o2i_model": "low"}
    link = model(
        carrier_hz, enable_pathloss=False, enable_shadow_fading=False, **indoor_loss, **arrays
    )
    link.set_topology(
        *gen_single_sector_topology(
            count, 1, scenario, min_ut_velocity=speed_mps, max_ut_velocity=speed_mps
        )
    )
    paths, delays = link(1, 1.0)
    return paths, delays
