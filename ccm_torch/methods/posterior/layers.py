"""The likelihood of reports of rank 2 and up, which maximise a summed rate rather than a gain."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ccm_torch.nr.catalogue import Catalogue
from ccm_torch.nr.rates import Gram, layer_gram, summed_rate

SHORTLIST = 32  # codewords per report: the reported one, and those that come closest in any chain
ASSUMED_SINR = 10.0  # per layer, where a real-valued CQI does not tell it
UNKNOWN_SINR_SHARPNESS = 0.25


@dataclass(frozen=True)
class LayeredFit:
    """One evaluation. The CQI's term needs `gains` before its share of the gradient is known."""

    received: Tensor
    energy: Tensor  # of the PMIs, per chain
    gains: Tensor  # g₀ of every report; at a higher rank, the gain that gives its SINR at rank 1

    def gradient(self, pull: Tensor) -> Tensor:
        """Half that of the energy, with `pull` its slope in each log gain."""
        with torch.enable_grad():
            total = self.energy.sum() + (pull * self.gains.log()).sum()
            return torch.autograd.grad(total, self.received)[0] / 2


@dataclass(frozen=True)
class Layers:
    """Each trial's reports of higher rank come first along the second axis; the rest is padding."""

    rounds: Tensor  # (trials, count): where they stand among all reports
    ranks: Tensor  # 1 for padding
    sinr: Tensor | None  # per layer, as the CQI index tells it
    top: int  # the highest rank
    candidates: Tensor  # (trials, count, ports, layers · shortlist), the reported one first

    @classmethod
    def of(
        cls, catalogue: Catalogue, ri: Tensor, pmi: Tensor, sinr: Tensor | None, received: Tensor
    ) -> Self | None:
        """With the shortlists that suit the chains' `received`. It waits for the device."""
        count, top = torch.stack([(ri > 1).sum(1).max(), ri.max()]).tolist()
        if not count:
            return None
        rounds = (ri > 1).byte().argsort(dim=1, descending=True, stable=True)[:, :count]
        ranks = ri.gather(1, rounds)
        reported = catalogue.precoder(ranks, pmi.gather(1, rounds) * (ranks > 1))[..., :top].to(
            received.dtype
        )
        layers = cls(rounds, ranks, None if sinr is None else sinr.gather(1, rounds), top, reported)
        seen = layers._seen(received, ri.shape[1])
        snr, rate, _ = layers._operating_point(layers._gram(seen, reported))

        rivals = (catalogue.ranks > 1) & (catalogue.ranks <= top)
        book = catalogue.precoders[rivals][..., :top].to(received.dtype)
        columns = book.permute(1, 2, 0).flatten(1)
        leads = torch.cat(
            [
                (summed_rate(layers._gram(part, columns), scale) - own).amax(2)
                for part, scale, own in zip(
                    *(x.split(1, 1) for x in (seen, snr, rate)), strict=True
                )
            ],
            1,
        )
        leads = leads.masked_fill(catalogue.ranks[rivals] != ranks[..., None], -torch.inf)
        fewest = int(catalogue.starts.diff()[1:top].min())
        chosen = book[leads.topk(min(SHORTLIST - 1, fewest)).indices].permute(0, 1, 3, 4, 2)
        return replace(layers, candidates=torch.cat([reported[..., None], chosen], 4).flatten(3))

    def evaluate(self, received: Tensor, gains: Tensor, sharpness: Tensor) -> LayeredFit:
        """`gains` are those of rank 1, and `sharpness` is β per trial and round."""
        layered = (self.ranks > 1)[:, None]
        places = self.rounds[:, None].expand(-1, gains.shape[1], -1)
        per_nat = sharpness[:, 0].gather(1, self.rounds) / self.ranks
        if self.sinr is None:
            per_nat = per_nat * UNKNOWN_SINR_SHARPNESS
        else:
            per_nat = per_nat * (1 + 1 / self.sinr)
        with torch.enable_grad():
            received = received.detach().requires_grad_()
            gram = self._gram(self._seen(received, gains.shape[2]), self.candidates)
            snr, rate, gain = self._operating_point({key: x[..., :1] for key, x in gram.items()})
            logits = (summed_rate(gram, snr) - rate) * per_nat[..., None, None]
            energy = (logits.logsumexp(3).mT * layered).sum(2)
            own = torch.where(layered, gain[..., 0].mT, gains.gather(2, places))
            return LayeredFit(received, energy, gains.scatter(2, places, own))

    def _seen(self, received: Tensor, rounds: int) -> Tensor:
        """(trials, count, rows, chains, ports). Padding is ones, which keeps every rate finite."""
        by_round = received.unflatten(3, (rounds, -1)).permute(0, 3, 1, 2, 4)
        seen = by_round.take_along_dim(self.rounds[..., None, None, None], 1)
        return torch.where((self.ranks > 1)[..., None, None, None], seen, 1.0)

    def _gram(self, seen: Tensor, columns: Tensor) -> Gram:
        """Entries of (trials, count, chains, codewords)."""
        amplitudes = (seen.flatten(2, 3) @ columns).view(*seen.shape[:4], self.top, -1)
        return layer_gram(amplitudes.unbind(4), 2)

    def _operating_point(self, reported: Gram) -> tuple[Tensor, Tensor, Tensor]:
        """The SNR at which the reported codeword gives its CQI, its rate there, and its gain."""
        ranks = self.ranks[..., None, None]
        gain = (
            torch.stack([x for (row, column), x in reported.items() if row == column]).sum(0) + 1e-9
        )
        sinr = ASSUMED_SINR if self.sinr is None else self.sinr[..., None, None]
        snr = sinr * ranks / gain
        for _ in range(2):
            snr = snr * sinr / (summed_rate(reported, snr) / ranks).expm1().clamp_min(1e-4)
        return snr, summed_rate(reported, snr), gain if self.sinr is None else sinr / snr
