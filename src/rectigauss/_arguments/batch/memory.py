"""How much memory the host has, so that a result that cannot fit is refused at once."""

import ctypes
import functools
import math
import os
import sys
from pathlib import Path


@functools.cache
def host_memory() -> float:
    """Return the bytes of physical memory, or the limit of this control group if that is less."""
    limits = [math.inf]
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its size, then the memory
        limits += [status[1]] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else []
    elif hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    group = Path("/sys/fs/cgroup/memory.max")
    if os.access(group, os.R_OK) and (text := group.read_text().strip()).isdecimal():
        limits.append(int(text))
    return min(limits)
