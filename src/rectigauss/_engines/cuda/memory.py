"""How much of the device's memory a call may count on."""

from typing import Any

_LEAST_WHERE_UNKNOWN = 2**30


def free_bytes(cupy: Any) -> int:
    pool = cupy.get_default_memory_pool()
    # A capture forbids asking the device.
    capturing = cupy.cuda.get_current_stream().is_capturing()
    free = _LEAST_WHERE_UNKNOWN if capturing else cupy.cuda.runtime.memGetInfo()[0]
    if cupy.cuda.get_allocator() != pool.malloc:
        # The pools of RMM and PyTorch keep what they have taken, so the device looks full.
        return max(free, _LEAST_WHERE_UNKNOWN)
    free += pool.free_bytes()
    return min(free, limit - pool.used_bytes()) if (limit := pool.get_limit()) else free


def usable_bytes(cupy: Any) -> int:
    """Return the bytes for a workspace: most of a buffer set aside, or half of what is free."""
    largest_gap = getattr(cupy.cuda.get_allocator(), "largest_gap", None)
    return largest_gap() * 7 // 8 if largest_gap else free_bytes(cupy) // 2
