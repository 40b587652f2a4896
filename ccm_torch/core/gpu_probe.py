"""A small product on a GPU. As a program, it needs torch alone.

It writes any fault to a file, since a site's start-up scripts may print anything.
"""

import sys
import warnings
from pathlib import Path

import torch


def fault_of(gpu: torch.device) -> str:
    """A GPU that torch lists may still be one that its build has no kernels for, or be taken."""
    try:
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones(2, 2, dtype=torch.complex128, device=gpu)
            (ones @ ones).sum().item()
    except Exception as error:  # torch has no one class for these
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return ""


if __name__ == "__main__":
    Path(sys.argv[2]).write_text(fault_of(torch.device(sys.argv[1])), "utf-8")
