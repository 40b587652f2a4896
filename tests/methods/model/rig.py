"""The model in a loop with a handset."""

import torch

from ccm_torch.methods.loop import Loop
from ccm_torch.methods.names import resolve_method
from ccm_torch.methods.settings import MethodSettings
from ccm_torch.nr.feedback import Feedback
from ccm_torch.nr.handset import Handset
from ccm_torch.nr.panel import panel_for, port_layout
from ccm_torch.nr.sectors import best_sector, sector_pilots
from ccm_torch.nr.subbands import SubbandHandset
from ccm_torch.nr.ue import TimeFilter

FIXED, MOVING = "posterior", "tracker"


class Rig:
    """`channel` is (trials, subcarriers, rows, antennas), and may be replaced between rounds."""

    def __init__(self, method, channel, ports=8, history=None, snr=1e3, ranks=1, **settings):
        self.channel, device, layout = channel, channel.device, port_layout(ports)
        settings = MethodSettings(**({"ue_antennas": channel.shape[2]} | settings))
        sectors = sector_pilots(panel_for(channel.shape[3]), layout).to(device)
        first, rank = best_sector(channel.flatten(1, 2), sectors), settings.declared_rank
        self.loop = Loop(resolve_method(method), first, settings, rank=rank, history=history)
        build = {"mode": settings.codebook_mode, "table": settings.cqi_table, "offset_db": 4.0}
        build |= {"subbands": settings.subbands} if settings.subbands else {}
        kind = SubbandHandset if settings.subbands else Handset
        self.handset, self.ranks = kind(layout, device, max_rank=ranks, snr=snr, **build), ranks
        self.filter = TimeFilter(settings.ue_averaging)

    def report(self):
        sent = self.handset.report(self.filter(self.channel @ self.loop.pilot[:, None]))
        if isinstance(sent, Feedback):
            return sent
        pmi, cqi, ri = sent
        return Feedback(pmi, cqi, ri > 0, ri if self.ranks > 1 else None, self.ranks)

    def play(self, rounds):
        return [self.loop.step(self.report()) for _ in range(rounds)][-1]

    def precision(self):
        """The mean over the subcarriers, each of which has the beam of its subband."""
        beams = self.loop.estimate.subband_spectrum[1][..., :1]
        beams = beams.repeat_interleave(self.channel.shape[1] // beams.shape[1], 1)
        gains = torch.linalg.matrix_norm(self.channel @ beams).square()
        return (gains / torch.linalg.matrix_norm(self.channel, 2).square()).mean(1)
