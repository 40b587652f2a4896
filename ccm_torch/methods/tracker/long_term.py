"""The covariance of a user's channel over many fades, learnt from the reports."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ccm_torch.core.batch import choose
from ccm_torch.core.linalg import eigh, hermitian, identity_like, unit_trace
from ccm_torch.methods import tuning
from ccm_torch.methods.history import proper_covariance
from ccm_torch.methods.protocols import Context
from ccm_torch.methods.site import TrackerConstants
from ccm_torch.nr.panel import Panel


class AngularForm:
    """What a covariance would be if its rays faded independently in both polarisations.

    It then depends only on the offset between two antennas. That tells from a few fades what else
    the same directions can give. A blur in azimuth, with long tails, lets the pilots find new ones.
    """

    def __init__(self, panel: Panel, constants: TrackerConstants, device: torch.device) -> None:
        places = torch.cartesian_prod(torch.arange(panel.columns), torch.arange(panel.rows))
        across, down = (places[:, None] - places).flatten(0, 1).T
        offsets = (across + panel.columns - 1) * (2 * panel.rows - 1) + down + panel.rows - 1
        blur = (-constants.azimuth_blur * across.abs()).exp()
        blur = blur * (1 - constants.any_azimuth_share * (across != 0))
        # The entries at each offset, padded with a zero past the last entry.
        counts = offsets.bincount()
        groups = offsets.argsort(stable=True).split(counts.tolist())
        self.members = pad_sequence(list(groups), True, len(offsets)).to(device)
        self.offsets, self.weights = offsets.to(device), (blur / counts[offsets]).to(device)

    def __call__(self, covariance: Tensor) -> Tensor:
        half = covariance.shape[1] // 2
        both = covariance[:, :half, :half] + covariance[:, half:, half:]
        # Plain sums, as neither scattered nor running ones repeat exactly on CUDA.
        sums = pad(both.flatten(1), (0, 1))[:, self.members].sum(2)
        # Averaging along diagonals can leave negative eigenvalues.
        values, vectors = eigh((sums[:, self.offsets] * self.weights).view_as(both))
        form = torch.zeros_like(covariance)
        form[:, :half, :half] = form[:, half:, half:] = (
            vectors * values.clamp_min(0)[:, None]
        ) @ vectors.mH
        return unit_trace(form)


class LongTerm:
    """Three means of the covariance that the window's samples give, each at trace 1.

    `recent` is the last window's, `learnt` forgets within some tens of rounds, and `settled`,
    which is handed out, within some hundreds. A history is where they start.
    `sample_count` is the effective number of rounds behind them.
    """

    STATE = ("recent", "learnt", "settled", "sample_count", "white_share")

    def __init__(self, context: Context) -> None:
        self.constants, pilot = context.site.tracker, context.first_pilot
        self.form = AngularForm(context.panel, self.constants, pilot.device)
        self.white = identity_like(pilot @ pilot.mH).to(torch.complex64) / pilot.shape[1]
        self.sample_count = torch.zeros(len(pilot), device=pilot.device)
        self.white_share = self.sample_count + tuning.FIRST_WHITE_SHARE
        sector = unit_trace(pilot @ pilot.mH).to(torch.complex64)
        start = tuning.FIRST_PILOT_SHARE * sector + (1 - tuning.FIRST_PILOT_SHARE) * self.white
        if context.historical_covariance is not None and context.has_history is not None:
            history = proper_covariance(context.historical_covariance)
            start = choose(context.has_history, history, start)
            self.sample_count += self.constants.history_rounds * context.has_history
        self.recent = self.learnt = self.settled = start.contiguous()

    def prior(self) -> Tensor:
        """R. The less is known, the more of it is angular form and white."""
        constants, count = self.constants, self.sample_count[:, None, None]
        unsettled = constants.settling_rounds / (constants.settling_rounds + count)
        mixed = self.learnt + constants.recent_share * (1 + 4 * unsettled) / 5 * (
            self.recent - self.learnt
        )
        smooth = mixed + constants.smoothing * (1 + unsettled) / 2 * (self.form(mixed) - mixed)
        white = self.white_share[:, None, None]
        return hermitian(smooth + white * (self.white - smooth))

    def learn(self, recent: Tensor, white_slope: Tensor, received: Tensor) -> None:
        """The white share takes a step up the slope of the marginal likelihood."""
        change = (tuning.WHITE_GAIN * self.white_share * white_slope * received).nan_to_num(0)
        factor = change.clamp(-tuning.LARGEST_CHANGE, tuning.LARGEST_CHANGE).exp()
        self.white_share = (self.white_share * factor).clamp(self.constants.white_share, 0.5)
        self.sample_count = (self.sample_count + received).clamp_max(tuning.MEMORY)
        self.recent = choose(received, unit_trace(hermitian(recent)), self.recent)
        self.learnt = self._nearer(self.learnt, self.constants.innovation_weight, received)
        self.settled = self._nearer(self.settled, 2.0, received)  # later windows know more

    def restart(self, trials: Tensor) -> None:
        """After a sudden change, what is known of those trials may or may not still hold."""
        start = self.white + tuning.KEPT_AT_JUMP * (self.recent - self.white)
        means = (self.recent, self.learnt, self.settled)
        self.recent, self.learnt, self.settled = (choose(trials, start, mean) for mean in means)
        self.sample_count = self.sample_count * ~trials
        self.white_share = self.white_share.masked_fill(trials, tuning.FIRST_WHITE_SHARE)

    def _nearer(self, mean: Tensor, rounds: float, received: Tensor) -> Tensor:
        """`mean` with `recent` added, at the weight of so many `rounds`."""
        return mean + (received * rounds / (self.sample_count + rounds))[:, None, None] * (
            self.recent - mean
        )
