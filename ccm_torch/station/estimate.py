"""An estimate as a base station hands it out."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ccm_torch.methods.protocols import Estimate


class StationEstimate:
    """An `Estimate` in the form of the first pilot: NumPy or torch, one user or a batch.

    It has `covariance`, `beam` and `status`. `kkt_residual`, `predicted_precision`,
    `precision_bound` and `long_term_covariance` are None where the method gives none.
    With subbands it has `subband_covariance` and `subband_beams`.
    """

    def __init__(
        self,
        estimate: Estimate,
        export: Callable[[Tensor | None], Any],
        subbands: int | None = None,
    ) -> None:
        self._estimate, self._export = estimate, export
        self.covariance = export(estimate.covariance)
        self.beam = export(estimate.beam)
        self.status = export(estimate.status)
        self.kkt_residual = export(estimate.kkt_residual)
        self.predicted_precision = export(estimate.predicted_precision)
        self.precision_bound = export(estimate.precision_bound)
        self.long_term_covariance = export(estimate.long_term_covariance)
        each = estimate.by_subband(subbands) if subbands else (None, None)
        self.subband_beams, self.subband_covariance = map(export, each)

    def beams(self, layers: int) -> Any:
        """Orthonormal beams for several layers, strongest first: ([users,] antennas, layers)."""
        return self._export(self._estimate.beams(layers))

    def __repr__(self) -> str:
        return f"<StationEstimate: {self._estimate.describe()}>"
