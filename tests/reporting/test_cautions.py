"""The cause that a study names for reports that do not fit."""

import numpy as np
import pytest

from ccm_torch import Status
from ccm_torch.execution.manifest import Manifest
from ccm_torch.reporting.results import Results
from ccm_torch.studies.curves import plan_curves
from ccm_torch.studies.settings import Study
from tests.support import rayleigh

ARRAYS = {
    "baseline": (),
    "posterior": ("precision_bound",),
    "tracker": ("precision_bound", "long_term_nmse"),
}
WALKING = {"report_period_ms": 5}


@pytest.mark.parametrize(
    ("method", "settings", "cause"),
    [
        (
            "posterior",
            {"ue_averaging": 0.5},
            "withdrawn: its chains are stuck, or it is a false alarm",
        ),
        ("posterior", WALKING, "withdrawn: the channel has moved (if so, try tracker)"),
        ("tracker", WALKING, "withdrawn: the channel has moved more than it predicted"),
        (
            "tracker",
            WALKING | {"speed_kmh": 0, "cqi_jitter_db": 3},
            "jitter-db has misled it, or its chains are stuck",
        ),
        (
            "posterior",
            {"channels": "H.npy"},
            "or if the file has a time axis, the channel has moved",
        ),
        ("baseline", {"ue_averaging": 0.5}, "at times: --ue-averaging has misled it"),
    ],
)
def test_the_cause_follows_from_the_settings(method, settings, cause):
    np.save("H.npy", rayleigh(3, 1, 32).numpy())
    (curve,), _ = plan_curves(Study(methods=(method,), **settings))
    arrays = dict.fromkeys(("status", *ARRAYS[method]), np.array([[Status.MOVED]]))
    manifest = Manifest({}, (curve.record,), (), 1, "cpu", {})
    (caution,) = Results([], [], {method: arrays}, {}, manifest, {}).cautions()
    assert cause in caution and ("has moved" in caution) == ("has moved" in cause)
