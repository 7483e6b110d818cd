"""How many cores this process may use."""

import contextlib
import math
import os
from pathlib import Path


def usable_cores(root: Path = Path("/")) -> int:
    """A container sees all its machine's cores, and its control group's quota allows it fewer."""
    cores = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    top, own = root / "sys/fs/cgroup", Path()
    with contextlib.suppress(OSError, IndexError):
        own = Path((root / "proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0])
    version_2 = [[top / group / "cpu.max"] for group in (own, *own.parents)]
    for files in [*version_2, [top / "cpu/cpu.cfs_quota_us", top / "cpu/cpu.cfs_period_us"]]:
        with contextlib.suppress(OSError, ValueError):  # No quota reads "max" or -1.
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            cores += [math.ceil(quota / period)] if quota > 0 else []
    return min(cores)
