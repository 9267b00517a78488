"""The simulator itself: each detector fires on a faulty kernel, and not on its mended form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.gpu

KERNEL = """
extern "C" __global__ void trial(double* x, double* y, int fault) {{
  __shared__ volatile double tile[64];
  const int t = threadIdx.x;
  {}
}}"""
BARRIER = "if (!fault) __syncthreads();"
FAULTY = {
    "read after write": ("race", f"tile[t] = t; {BARRIER} y[t] = tile[t / 2];"),
    "write after read": (
        "race",
        f"tile[t] = t; __syncthreads(); y[t] = tile[t | 1]; {BARRIER} tile[t] = 0;",
    ),
    "two writes": ("race", "if (fault || t == 0) tile[0] = t;"),
    "in global memory": ("race", f"y[t] = t; {BARRIER} x[t] = y[t / 2];"),
    "between blocks": ("race", "y[t] = t;"),
    "unset shared memory": ("uninitialised read", "if (!fault) tile[t] = 1; y[t] = tile[t];"),
    "unset global memory": ("uninitialised read", "if (!fault) y[t] = 1; x[t] = y[t];"),
    "past an array": ("access out of bounds", "y[t + fault] = 1;"),
    "before an array": ("access out of bounds", "y[t] = x[t - fault];"),
    "past shared memory": ("access out of bounds", "tile[t + fault] = 1;"),
    "two barriers": (
        "divergent barrier",
        'if (fault && t < 32) asm volatile("bar.sync 0;"); else __syncthreads();',
    ),
}


def run(cupy, body, fault=0, blocks=1):
    x, y = cupy.asarray(np.arange(64.0)), cupy.empty(64)
    cupy.RawKernel(KERNEL.format(body), "trial")((blocks,), (64,), (x, y, np.int32(fault)))
    return y


@pytest.mark.parametrize("case", FAULTY)
def test_each_detector(device, cupy, case):
    kind, body = FAULTY[case]
    run(cupy, body)
    assert device.faults == []
    run(cupy, body, fault=1, blocks=2 if case == "between blocks" else 1)
    faults, device.faults = device.faults, []
    assert faults == [f"{kind} in trial"]


def test_a_result_that_was_not_written_whole(device, cupy):
    run(cupy, "if (t != 40) y[t] = 1;").get()
    faults, device.faults = device.faults, []
    assert faults == ["uninitialised read in a copy to the host"]


def test_atomics_do_not_race_and_warps_exchange(cupy):
    body = """
      __shared__ int total;
      if (t == 0) total = 0;
      __syncthreads();
      atomicAdd(&total, t);
      __syncthreads();
      const int votes = __popc(__ballot_sync(~0u, t % 3 == 0));
      y[t] = total + __shfl_xor_sync(~0u, x[t], 5) / 64 + 1e4 * votes;"""
    t = np.arange(64)
    assert_array_equal(run(cupy, body).get(), t.sum() + (t ^ 5) / 64 + 1e4 * 11)


def test_a_warp_pays_for_its_busiest_lane(device, cupy):
    body = """
      double value = x[t];
      #pragma unroll 1
      for (int n = 0; n < t; ++n) value = fma(value, 0.5, 1.0);
      y[t] = value;"""
    with device.recording() as events:
        run(cupy, body)
    (counts,) = (event.counts for event in events if event.kind == "launch")
    assert (counts.fp64_slots, counts.fp64_used) == (32 * (31 + 63), sum(range(64)))


@pytest.mark.parametrize("name", ["exp", "log1p", "tanh", "sqrt", "arctan", "floor"])
def test_cudas_own_functions_agree_with_numpy(cupy, rng, dtype, name):
    x = (10 ** rng.uniform(-8, 1.5, 200)).astype(dtype)
    found = getattr(cupy, name)(cupy.asarray(x)).get()
    assert_allclose(found, getattr(np, name)(x.astype(float)), rtol=3 * np.finfo(dtype).eps)
