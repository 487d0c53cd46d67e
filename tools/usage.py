"""The CPU time and memory of a running process with all its descendants, for the benchmarks."""

import os
import time
from contextlib import suppress
from pathlib import Path


def family(pid: int) -> list[int]:
    """Return a process and its living descendants."""
    found = [pid]
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):  # the thread has just ended
            found += [each for child in listing.read_text().split() for each in family(int(child))]
    return found


def own_cpu_s(pid: int) -> float:
    """Return the time of one process's threads, to the nanosecond."""
    return time.clock_gettime(~pid << 3 | 2)  # the id that clock_getcpuclockid gives


def cpu_s(pid: int) -> float:
    """Return the time of a process and its descendants, including those that have ended."""
    total_s = 0.0
    for each in family(pid):
        with suppress(OSError):
            total_s += own_cpu_s(each)
            fields = Path(f"/proc/{each}/stat").read_text().rpartition(")")[2].split()
            total_s += (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")
    return total_s


def peak_mb(pid: int) -> float:
    """Read this while it runs: the tally at its exit would start from its parent's size."""
    total_kb = 0
    for each in family(pid):
        with suppress(OSError, ValueError):
            words = Path(f"/proc/{each}/status").read_text().split()
            total_kb += int(words[words.index("VmHWM:") + 1])
    return total_kb / 1000
