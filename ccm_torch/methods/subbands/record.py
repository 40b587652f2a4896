"""Subband reports, cut down to the two amplitudes per subband that an i2 compares."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ccm_torch.core.batch import Batch, choose, per_trial
from ccm_torch.core.linalg import squared_norm
from ccm_torch.methods import tuning
from ccm_torch.methods.noise import power_ratio
from ccm_torch.methods.protocols import Context, Report


@dataclass(frozen=True)
class SubbandRecord(Batch):
    """As (trials, rounds, …). Gains are logs, over the wideband CQI and with `floor` added."""

    beams: Tensor  # (trials, rounds, 2, antennas): the pilot times i1's beam in each polarisation
    turns: Tensor  # (trials, rounds, subbands): the reported co-phases
    log_cqi: Tensor  # behind `beams`, which have norm 1 together
    floor: Tensor  # the 1 of log(1 + SINR), and a little for the fading within a subband
    ends: Tensor  # (trials, rounds, 3, subbands): low end, middle and high end of each gain
    band_ends: Tensor  # (trials, rounds, 2): of their mean
    noise: Tensor  # the gain that the noise floor adds, for a channel of norm 1
    received: Tensor

    @classmethod
    def empty(cls, context: Context) -> Self:
        pilot, subbands = context.first_pilot, context.settings.subbands or 1
        ones = pilot.real.new_ones(len(pilot), subbands)
        first, pmi = ones[:, 0], 0 * ones.long()
        report = Report(pilot, pmi[:, 0], first, first > 0, subband_pmi=pmi, subband_cqi=ones)
        return cls.of(report, context)._map(lambda values: values[:, :0])

    @classmethod
    def of(cls, report: Report, context: Context) -> Self:
        assert report.subband_pmi is not None and report.subband_cqi is not None
        words = context.codebook.T[report.subband_pmi].unflatten(2, (2, -1)).transpose(1, 2)
        each = words @ report.pilot.unflatten(2, (2, -1)).permute(0, 2, 3, 1)
        # In mode 2 the subbands' beams differ a little, and their mean stands for all.
        aligned = each * (each @ each[:, :, :1].mH).sgn().conj()
        beams = aligned.mean(2)
        first, second = (each @ beams[..., None].conj())[..., 0].sgn().unbind(1)
        power = squared_norm(beams)
        received = report.received & (power > 0)
        power, cqi = power.where(received, 1.0), report.cqi[:, None]

        gains = (report.subband_cqi_low, report.subband_cqi, report.subband_cqi_high)
        ends = torch.stack([report.subband_cqi if x is None else x for x in gains], 1)
        band = torch.stack(report.cqi_interval, 1) / cqi
        floor = torch.full_like(power, tuning.SUBBAND_FLOOR)
        if report.sinr is None:  # the CQI is then the mean gain, which exceeds the geometric one
            band[:, 0] *= tuning.GEOMETRIC_MEAN
        else:
            floor += 1 / report.sinr
        sent = squared_norm(context.first_pilot) * (1 if report.power is None else report.power)
        noise = power_ratio(context.settings.snr_db) / context.panel.size / sent
        fields = (
            choose(received, beams * power.rsqrt()[:, None, None], beams.new_zeros(())).to(
                torch.complex64
            ),
            (first.conj() * second).to(torch.complex64),
            report.cqi.log() - power.log(),
            floor.float(),
            (ends / cqi[..., None] + floor[:, None, None]).log().float(),
            (band + floor[:, None]).log().float(),
            (noise * squared_norm(report.pilot) / power).float(),
            received,
        )
        return cls(*(values[:, None] for values in fields))

    def joined(self, later: Self) -> Self:
        return self._map(lambda old, new: torch.cat([old, new], 1), later)

    def only(self, rounds: Tensor) -> Self:
        """Those of each trial."""
        return self._map(lambda values: values.take_along_dim(per_trial(rounds, values), 1))

    @property
    def saturated(self) -> Tensor:
        """Per trial, whether no CQI but the newest has had an upper end."""
        return ~(self.received & self.band_ends[..., 1].isfinite())[:, :-1].any(1)

    def raised(self, by: Tensor) -> Self:
        """With the gains of all but the newest report taken for so much higher, as a log."""
        shift = pad(by[:, None].expand(-1, self.rounds - 1), (0, 1))
        ends, lower = self.ends.clone(), shift.float()[..., None]
        ends[:, :, ::2] -= lower[..., None]
        return replace(
            self, log_cqi=self.log_cqi + shift, ends=ends, band_ends=self.band_ends - lower
        )

    @property
    def rounds(self) -> int:
        return self.received.shape[1]
