"""Puts the simulated device in the place of the CUDA runtime and driver that CuPy wraps.

CuPy's compiled modules call each other through tables of C pointers, which they read on import.
So the wrappers' entries are replaced first, and the rest of CuPy is imported unchanged.
"""

import ctypes
import functools
import importlib
import math
import os
import sys
import traceback
from collections.abc import Callable
from typing import Any

from . import blas, solvers
from .device import Device
from .translation import CACHE

Functions = dict[str, Callable[..., Any]]

# An A100, by cudaDeviceAttr: its multiprocessors, and the two parts of its compute capability.
_ATTRIBUTES = {16: 108, 75: 8, 76: 0}
_C_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "float": ctypes.c_float,
    "PyObject *": ctypes.py_object,
}


def _nothing(*arguments: Any) -> None:
    """For a call that changes nothing which the simulator models."""


def _runtime(device: Device) -> Functions:
    streams = device.streams

    def copy_and_wait(target: int, source: int, size: int, kind: int) -> None:
        device.copy(target, source, size, 0)
        device.wait(0)

    def copy_across(target: int, _: int, source: int, __: int, size: int, stream: int = 0) -> None:
        device.copy(target, source, size, stream)

    idle = (
        "_ensure_context _deviceEnsurePeerAccess streamQuery eventDestroy eventQuery graphDestroy"
    )
    return {
        **dict.fromkeys(idle.split(), _nothing),
        **dict.fromkeys(("driverGetVersion", "runtimeGetVersion"), lambda: 13000),
        **dict.fromkeys(("memcpyPeer", "memcpyPeerAsync"), copy_across),
        "getDeviceCount": lambda: 2,
        "getDevice": lambda: device.current,
        "setDevice": functools.partial(setattr, device, "current"),
        "deviceGetAttribute": lambda attribute, number: _ATTRIBUTES.get(attribute, 0),
        "getDeviceProperties": lambda number: {"name": b"a simulator"},
        "deviceCanAccessPeer": lambda number, peer: 0,
        "deviceSynchronize": device.wait,
        "streamCreate": streams.create,
        "streamCreateWithFlags": streams.create,
        "streamCreateWithPriority": lambda flags, priority: streams.create(flags),
        "streamDestroy": streams.destroy,
        "streamSynchronize": device.wait,
        "streamWaitEvent": lambda stream, event, *_: streams.follow(stream, event),
        "eventCreateWithFlags": streams.create_event,
        "eventRecord": streams.record,
        "eventSynchronize": lambda event: device.wait(event=event),
        "eventElapsedTime": lambda start, stop: math.nan,  # Time is not modelled.
        "streamIsCapturing": streams.is_capturing,
        "streamBeginCapture": lambda stream, *_: streams.begin_capture(stream),
        "streamEndCapture": streams.end_capture,
        "graphInstantiate": lambda graph: graph,
        "graphLaunch": streams.replay,
        "graphExecDestroy": streams.destroy_graph,
        "pointerGetMemoryType": lambda address: 0,
        "memGetInfo": lambda: (device.free_bytes, device.total_bytes),
        "malloc": device.allocate,
        "free": device.release,
        "hostAlloc": device.allocate_pinned,
        "freeHost": device.release_pinned,
        "memcpy": copy_and_wait,
        "memcpyAsync": lambda target, source, size, _, on: device.copy(target, source, size, on),
        "memset": device.fill,
        "memsetAsync": device.fill,
    }


def _driver(device: Device) -> Functions:
    def launch(kernel: int, *arguments: int) -> None:
        *sizes, shared_bytes, stream, values, _ = arguments
        device.launch(kernel, sizes, shared_bytes, stream, values)

    return {
        "moduleLoadData": lambda image: device.load(image.decode().rstrip("\0")),
        "moduleGetFunction": device.find,
        "moduleUnload": _nothing,
        "launchKernel": launch,
        "funcGetAttribute": lambda attribute, kernel: 1024,
        "ctxGetCurrent": lambda: 1,
    }


def _replace(module: Any, name: str, function: Callable[..., Any]) -> None:
    """For callers in Python, and for those in Cython, whose capsule is named by its signature."""

    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except BaseException:  # it cannot pass through C, and CuPy would go on without a result
            traceback.print_exc(file=sys.__stderr__)
            os.abort()

    api = ctypes.pythonapi
    capsule = ctypes.py_object(module.__pyx_capi__[name])
    api.PyCapsule_GetName.restype = ctypes.c_char_p
    result, _, parameters = api.PyCapsule_GetName(capsule).decode().rstrip(")").partition("(")
    kinds = [
        _C_TYPES[kind.strip()]
        for kind in parameters.split(",")
        if "skip_dispatch" not in kind and "struct" not in kind and kind != "void"
    ]
    callback = ctypes.CFUNCTYPE(_C_TYPES[result.strip()], *kinds)(call)
    api.Py_IncRef(ctypes.py_object(callback))  # arrays are still freed while Python shuts down
    api.PyCapsule_SetPointer(capsule, ctypes.cast(callback, ctypes.c_void_p))
    setattr(module, name, function)


@functools.cache
def install() -> Device:
    """Import CuPy on a simulated device, and return that device."""
    if "cupy" in sys.modules:
        raise RuntimeError("the simulator must be installed before CuPy is imported")
    os.environ.update(
        CUPY_COMPILE_WITH_PTX="1",
        CUPY_CACHE_DIR=str(CACHE / "cupy"),
        CUPY_ACCELERATORS="",
        CUPY_NVRTC_USE_PCH="1",  # Most of the time of a small kernel goes into CuPy's headers.
    )
    device = Device()
    for part, functions in (("runtime", _runtime(device)), ("driver", _driver(device))):
        module = importlib.import_module(f"cupy_backends.cuda.api.{part}")
        for name, function in functions.items():
            _replace(module, name, function)
    libraries = importlib.import_module("cupy_backends.cuda.libs")
    cublas = blas.module(device, f"{libraries.__name__}.cublas")
    vars(libraries)["cublas"] = sys.modules[cublas.__name__] = cublas
    cupy = importlib.import_module("cupy")
    solvers.replace(cupy)
    device.current_stream = lambda: cupy.cuda.get_current_stream().ptr
    # Without the pool each array is an allocation of its own, whose bounds the detector knows.
    cupy.cuda.set_allocator(None)
    return device
