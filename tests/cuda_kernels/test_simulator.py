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
    x = cupy.asarray(np.arange(64.0))
    y = cupy.empty(64)
    cupy.RawKernel(KERNEL.format(body), "trial")((blocks,), (64,), (x, y, np.int32(fault)))
    return y


@pytest.mark.parametrize("case", FAULTY)
def test_each_detector(device, cupy, case):
    kind, body = FAULTY[case]
    run(cupy, body)
    assert device.faults == []
    run(cupy, body, fault=1, blocks=2 if case == "between blocks" else 1)
    faults = device.faults
    device.faults = []
    assert faults == [f"{kind} in trial"]


def test_a_result_that_was_not_written_whole(device, cupy):
    run(cupy, "if (t != 40) y[t] = 1;").get()
    faults = device.faults
    device.faults = []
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


# Streams


def drained(device):
    """The kinds of fault so far."""
    device.streams.check_deliveries()
    faults = device.faults
    device.faults = []
    return {fault.partition(" in ")[0] for fault in faults}


@pytest.mark.parametrize("order", ["none", "event", "wait", "blocking"])
@pytest.mark.parametrize("second", ["reads", "writes"])
def test_work_on_another_stream(device, cupy, order, second):
    x = cupy.zeros(8)
    cupy.cuda.Device().synchronize()
    y = x.fill(1) if second == "reads" else x + 1
    stream = cupy.cuda.Stream(non_blocking=order != "blocking")
    if order == "event":
        stream.wait_event(cupy.cuda.Stream.null.record())
    if order == "wait":
        cupy.cuda.Stream.null.synchronize()
    with stream:
        y = x + 1 if second == "reads" else x.fill(1)
    stream.synchronize()
    del y
    assert drained(device) == ({"no order between streams"} if order == "none" else set())


@pytest.mark.parametrize("waits", [True, False])
def test_a_copy_to_the_host_arrives_with_the_wait(device, cupy, waits):
    pinned = np.ndarray(4, float, cupy.cuda.alloc_pinned_memory(32))
    cupy.ones(4).get(out=pinned, blocking=False)
    if waits:
        cupy.cuda.Stream.null.synchronize()
    assert_array_equal(pinned, waits)
    assert drained(device) == (set() if waits else {"no wait for a copy to the host"})


@pytest.mark.parametrize("waits", [True, False])
def test_memory_that_is_freed_too_soon(device, cupy, waits):
    x = cupy.ones(4)
    cupy.cuda.Device().synchronize()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x + 1
    if waits:
        stream.synchronize()
    del x
    assert drained(device) == (set() if waits else {"memory freed while another stream uses it"})


def test_the_memory_and_the_stream_of_another_device(device, cupy):
    kernel = cupy.RawKernel(KERNEL.format("y[t] = 1;"), "trial")
    y = cupy.empty(64)
    stream = cupy.cuda.Stream()
    with cupy.cuda.Device(1):
        kernel((1,), (64,), (0, y.data.ptr, np.int32(0)))
        cupy.cuda.Device().synchronize()
        assert drained(device) == {"the memory of another device"}
        own = cupy.empty(64)
        cupy.cuda.runtime.memsetAsync(own.data.ptr, 0, 8, stream.ptr)
    stream.synchronize()
    assert drained(device) == {"the stream of another device"}


def test_an_upload_that_a_graph_would_repeat(device, cupy):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.zeros(4)
        stream.begin_capture()
        cupy.cuda.runtime.memcpyAsync(x.data.ptr, np.ones(4).ctypes.data, 32, 1, stream.ptr)
        stream.end_capture()
    assert drained(device) == {"an upload from memory that is not pinned"}


def test_too_many_matrices_for_the_eigensolver(device, cupy):
    with pytest.raises(RuntimeError, match="CUSOLVER_STATUS_INVALID_VALUE"):
        cupy.linalg.eigh(cupy.asarray(np.ones((33_000, 1, 1))))


@pytest.mark.parametrize(
    ("mistake", "fault"),
    [
        (None, None),
        ("wait", "a wait during capture"),
        ("stream", "work outside the captured stream"),
        ("free", "access out of bounds"),
    ],
)
def test_capture(device, cupy, mistake, fault):
    with cupy.cuda.Stream(non_blocking=True) as stream:
        x = cupy.zeros(4)
        offset = cupy.ones(4)
        stream.begin_capture()
        y = 2 * x + offset
        if mistake == "wait":
            stream.synchronize()
        if mistake == "stream":
            with cupy.cuda.Stream(non_blocking=True):
                cupy.ones(1) + 1
        graph = stream.end_capture()
        if mistake == "free":
            del offset
        x.fill(3)
        graph.launch()
        assert mistake or (y.get() == 7).all()
    assert drained(device) == {fault} - {None}
