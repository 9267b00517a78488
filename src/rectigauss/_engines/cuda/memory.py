"""How much of the device's memory a call may count on."""

from typing import Any

_LEAST_UNDER_OTHER_ALLOCATORS = 2**30


def free_bytes(cupy: Any) -> int:
    pool, (free, _) = cupy.get_default_memory_pool(), cupy.cuda.runtime.memGetInfo()
    if cupy.cuda.get_allocator() != pool.malloc:
        # The pools of RMM and PyTorch keep what they have taken, so the device looks full.
        return max(free, _LEAST_UNDER_OTHER_ALLOCATORS)
    free += pool.free_bytes()
    return min(free, limit - pool.used_bytes()) if (limit := pool.get_limit()) else free
