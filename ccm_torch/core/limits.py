"""Sizes well above real use, past which input is refused before anything is allocated."""

from ccm_torch.core.errors import InputError

MAX_ANTENNAS = 1024
MAX_UE_ANTENNAS = 64
MAX_SUBBANDS = 19  # of TS 38.214
MAX_ROUNDS = 2000
MAX_DELAY = 10  # rounds; the standard's timing gives one or two
MAX_POWER_DECADES = 12  # between two pilots; more would overflow single precision
MAX_TRIALS = 10_000_000
MAX_CURVES = 1000
MAX_RESULT_ENTRIES = 200_000_000  # curves × trials × rounds
MAX_FILE_BYTES = 4 * 2**30  # on disk, and again once unpacked
MAX_TABLE_BYTES = 64 * 2**20
# Trials computed at once. On a CPU more leave the cache, and fewer pay more for Python.
CPU_BLOCK, GPU_BLOCK = 25, 1024


def check_limit(what: str, amount: int, limit: int) -> None:
    if amount > limit:
        raise InputError(f"{what}: {amount:,} is past the limit of {limit:,}")
