"""Puts arrays on the chosen backend and device, and makes calls wait for their results."""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np


class Absent(Exception):
    """This machine lacks a library, a device or a file that a benchmark needs."""


def need(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise Absent(f"{module} is not installed ({error})") from error


class Device:
    """One device of one array library. Raises `Absent` if the machine has no such device."""

    def __init__(self, backend: str, device: str | None, dtype: str) -> None:
        self.backend = backend
        self.dtype = np.dtype(dtype)
        self.name = device or ("cuda" if backend == "cupy" else "cpu")
        self.library: Any = need(backend)
        kind, _, number = self.name.partition(":")
        try:
            if backend == "jax":
                self.library.config.update("jax_enable_x64", True)
                self.handle = self.library.devices(kind)[int(number or 0)]
            elif backend == "cupy" and kind == "cuda":
                self.library.cuda.Device(int(number or 0)).use()
            elif backend == "torch":
                self.library.zeros(1, device=self.name)
            elif (backend, kind) != ("numpy", "cpu"):
                raise ValueError(f"{backend} does not run on {self.name}")
        except (RuntimeError, AssertionError) as error:
            reason = str(error).splitlines()[0]
            raise Absent(f"{backend} has no device {self.name}: {reason}") from error

    def put(self, x: Any) -> Any:
        x = np.asarray(x, self.dtype)
        if self.backend == "jax":
            return self.library.device_put(x, self.handle)
        if self.backend == "torch":
            return self.library.tensor(x, device=self.name)
        return self.library.asarray(x)

    def get(self, x: Any) -> Any:
        if self.backend == "cupy":
            return x.get()
        return np.asarray(x.cpu() if self.backend == "torch" else x)

    def prepared(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """The call, compiled at its first use, and returning only once the device has finished."""
        if self.backend == "jax":
            compiled = self.library.jit(function)
            return lambda: self.library.block_until_ready(compiled(*arguments))
        if self.name == "cpu":
            return lambda: function(*arguments)

        def call() -> Any:
            result = function(*arguments)
            if self.backend == "torch":
                self.library.accelerator.synchronize(self.name)
            else:
                self.library.cuda.runtime.deviceSynchronize()
            return result

        return call
