"""TR 38.901 channels from Sionna."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from ccm_torch.core.devices import single_thread
from ccm_torch.core.sionna_fence import fenced
from ccm_torch.nr.panel import Panel

SUBCARRIERS = 48  # across a wideband channel
CDL_DELAY_SPREAD = 300e-9  # the "long" spread of TR 38.901 table 7.7.3-1
SPEED_OF_LIGHT = 299_792_458.0
HISTORY_FADES, HISTORY_BANDWIDTH_HZ = 4, 10e6  # what a history is averaged over


@dataclass(frozen=True)
class Link:
    """A model and the radios at its two ends."""

    model: str
    panel: Panel
    ue_antennas: int
    carrier_hz: float
    speed_mps: float
    bandwidth_hz: float


class Drop:
    """`count` users with their rays. Sionna's draws depend on `count`, so callers keep it fixed.

    Responses are on the CPU, as (users, subcarriers, UE antennas, antennas), without path loss.
    """

    def __init__(self, link: Link, count: int, seed: int) -> None:
        self.link, self.seed = link, seed
        with fenced(seed), single_thread():
            model, self._sampler, arguments = _model(link, count)
            # Sionna draws new rays in every call and always starts at time 0. To go on in time
            # with the same rays, keep what its step 11 was given.
            self._step = self._sampler._step_11

            def keep(*given: Any) -> Any:
                self._given = given
                return self._step(*given)

            self._sampler._step_11 = keep
            paths, delays = model(*arguments, 1, 1.0)
            del self._sampler._step_11
        gains = paths[:, 0, :, 0].permute(0, 3, 1, 2, 4)
        self.first = self._responses(gains, delays[:, 0, 0], link.bandwidth_hz)[0]

    def at(self, seconds: Tensor) -> Tensor:
        """The responses at those times, on a new first axis."""
        return self._responses(*self._paths(self._given[0], seconds), self.link.bandwidth_hz)

    def covariance_at(self, carrier_hz: float) -> Tensor:
        """Of the same rays and antennas at another carrier, with fading of its own."""
        generator, phases = torch.Generator().manual_seed(self.seed), self._given[0]
        wavelength, total = self._sampler._lambda_0, torch.zeros(())
        self._sampler._lambda_0 = torch.tensor(SPEED_OF_LIGHT / carrier_hz)
        try:
            for _ in range(HISTORY_FADES):
                fade = 2 * math.pi * torch.rand(phases.shape, generator=generator)
                paths = self._paths(fade, torch.zeros(1))
                rows = self._responses(*paths, HISTORY_BANDWIDTH_HZ)[0].flatten(1, 2)
                total = total + rows.mH @ rows
        finally:
            self._sampler._lambda_0 = wavelength
        return total

    def _paths(self, phases: Tensor, seconds: Tensor) -> tuple[Tensor, Tensor]:
        _, topology, k_factor, rays, _, cluster_spread = self._given
        with single_thread():
            gains, delays = self._step(
                phases, topology, k_factor, rays, seconds.float(), cluster_spread
            )
        return gains[:, 0, 0], delays[:, 0, 0]

    def _responses(self, gains: Tensor, delays: Tensor, bandwidth_hz: float) -> Tensor:
        """`gains` is (users, paths, UE antennas, antennas, times)."""
        subcarriers = SUBCARRIERS if bandwidth_hz else 1
        offsets = ((torch.arange(subcarriers).double() + 0.5) / subcarriers - 0.5) * bandwidth_hz
        phases = torch.exp(-2j * math.pi * delays[..., None].double() * offsets)
        gains = gains[:, :, : self.link.ue_antennas].to(torch.complex128)
        return torch.einsum("tpuas,tpf->stfua", gains, phases).contiguous()


def _model(link: Link, count: int) -> tuple[Any, Any, tuple[int, ...]]:
    """Sionna's model, its sampler of path gains, and the first arguments of a call."""
    from sionna.phy.channel import gen_single_sector_topology, tr38901

    arrays, speed = _arrays(tr38901, link), link.speed_mps
    if link.model.startswith("cdl-"):
        profile = (link.model[-1].upper(), CDL_DELAY_SPREAD, link.carrier_hz)
        model = tr38901.CDL(*profile, min_speed=speed, max_speed=speed, **arrays)
        # Sionna draws this heading in three dimensions, but users keep to the ground.
        drawn = model._get_velocity
        model._get_velocity = lambda users: speed * normalize(pad(drawn(users)[:, :2], (0, 1)))
        return model, model._cir_gen, (count,)
    scenario = {"uma": tr38901.UMa, "umi": tr38901.UMi, "rma": tr38901.RMa}[link.model]
    indoor_loss = {} if link.model == "rma" else {"o2i_model": "low"}
    model = scenario(
        link.carrier_hz, enable_pathloss=False, enable_shadow_fading=False, **indoor_loss, **arrays
    )
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    model.set_topology(*gen_single_sector_topology(count, 1, link.model, **speeds))
    return model, model._cir_sampler, ()


def _arrays(tr38901: Any, link: Link) -> dict[str, Any]:
    """A cross-polarised sector panel, and a line of omnidirectional V/H pairs at the UE."""
    station = tr38901.PanelArray(
        num_rows_per_panel=link.panel.rows,
        num_cols_per_panel=link.panel.columns,
        polarization="dual",
        polarization_type="cross",
        antenna_pattern="38.901",
        carrier_frequency=link.carrier_hz,
    )
    user = tr38901.PanelArray(
        num_rows_per_panel=1,
        num_cols_per_panel=math.ceil(link.ue_antennas / 2),
        polarization="dual",
        polarization_type="VH",
        antenna_pattern="omni",
        carrier_frequency=link.carrier_hz,
    )
    return {"bs_array": station, "ut_array": user, "direction": "downlink"}
