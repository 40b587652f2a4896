"""ccm check."""

from typing import Any

from ccm_torch.cli.display import say, show_table
from ccm_torch.core.devices import describe_devices, resolve_devices, single_thread
from ccm_torch.core.options import DeviceSettings
from ccm_torch.diagnostics.check import against_references, on_device


def main(**flags: Any) -> int:
    settings, failed = DeviceSettings(**flags), 0
    for device in resolve_devices(settings.device):
        with single_thread():
            findings = [*against_references(device), *on_device(device)]
        show_table(
            f"Checks on {describe_devices([device], settings.device)}",
            ["check", "error", "tolerance", "result"],
            (
                [
                    one.name,
                    f"{one.error:.1e}",
                    f"{one.tolerance:.0e}",
                    "ok" if one.passed else "FAILED",
                ]
                for one in findings
            ),
        )
        failed += sum(not one.passed for one in findings)
    say(f"{failed} checks failed" if failed else "all checks passed")
    return 1 if failed else 0
