"""A new pilot design, run beside ours: `ccm run examples/own_pilots.toml`."""

import torch


class UnwhitenedPilots:
    """A random orthonormal basis of the estimate's leading eigenspace."""

    def __init__(self, context):
        self.streams = context.streams

    def next_pilot(self, estimate, report):
        ports = report.pilot.shape[-1]
        mixing = torch.linalg.qr(self.streams.normal(ports, ports)).Q
        return estimate.beams(ports) @ mixing
