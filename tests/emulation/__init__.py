"""Host emulation of the part of CuPy that the adapter uses, on top of NumPy and a C++ compiler.

Its arrays are not NumPy arrays and do not convert to them, and each read of one by the host is
counted, as it would be a synchronisation on a device.
"""

import ctypes
import functools
import operator
import os
import subprocess
import tempfile
import types
from pathlib import Path

import numpy as np
from array_api_compat import numpy as numpy_namespace

state = types.SimpleNamespace(reads=0, free=2**28, launches=[], current=[0])


class Device:
    def __init__(self, number):
        self.id = number

    def __eq__(self, other):
        return self.id == other.id

    def __repr__(self):
        return f"<emulated device {self.id}>"

    def __enter__(self):
        state.current.append(self.id)

    def __exit__(self, *error):
        state.current.pop()


def _unwrap(x):
    if isinstance(x, list | tuple):
        return type(x)(map(_unwrap, x))
    assert not isinstance(x, np.ndarray), "a host array reached a device function"
    if isinstance(x, DeviceArray):
        assert x.device.id == state.current[-1], "an array was used away from its device"
        return x.host
    return x


def _wrap(x):
    if isinstance(x, list | tuple):
        return (list if isinstance(x, list) else tuple)(map(_wrap, x))
    return DeviceArray(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


def _on_device(function):
    def call(*arguments, device=None, **options):
        with np.errstate(all="ignore"):
            return _wrap(
                function(*_unwrap(arguments), **{k: _unwrap(v) for k, v in options.items()})
            )

    return call


def _product(a, b):
    """As CuPy's: with CUPY_TF32=1, float32 factors without a batch axis keep 11 bits."""
    if os.environ.get("CUPY_TF32") == "1" and a.dtype == np.float32 and max(a.ndim, b.ndim) <= 2:
        a, b = (x.astype(np.float16).astype(np.float32) for x in (a, b))
    return a @ b


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, host):
        self.host, self.device = host, Device(state.current[-1])
        self.shape, self.ndim, self.size = host.shape, host.ndim, host.size
        self.dtype, self.strides = host.dtype, host.strides

    def __array_namespace__(self, api_version=None):
        return xp

    def __array__(self, *arguments, **options):
        raise TypeError("a device array does not convert to NumPy")

    def __bool__(self):
        return bool(cupy.asnumpy(self))

    def __int__(self):
        return int(cupy.asnumpy(self))

    def copy(self):
        return DeviceArray(self.host.copy())

    def __getitem__(self, index):
        assert not isinstance(index, DeviceArray), "an array as an index may synchronise"
        with self.device:
            return _wrap(self.host[index])

    mT = property(_on_device(lambda x: x.mT))
    astype = _on_device(np.ndarray.astype)
    __matmul__ = _on_device(_product)
    __setitem__ = _on_device(operator.setitem)


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or"):
    _function = getattr(operator, f"__{_name}__")
    setattr(DeviceArray, f"__{_name}__", _on_device(_function))
    setattr(DeviceArray, f"__r{_name}__", _on_device(lambda a, b, f=_function: f(b, a)))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(DeviceArray, f"__{_name}__", _on_device(getattr(operator, _name)))


class _Namespace(types.ModuleType):
    def __getattr__(self, name):
        value = functools.reduce(getattr, [*self.__name__.split(".")[1:], name], numpy_namespace)
        if isinstance(value, types.ModuleType):
            return _Namespace(f"{self.__name__}.{name}")
        return _on_device(value) if callable(value) and not isinstance(value, type) else value


xp = _Namespace("emulated")


@functools.cache
def _compile(code, names):
    entry = 'extern "C" bool run{}(unsigned g, unsigned x, unsigned y, const char* t, long long* w)'
    entries = [
        f"{entry.format(n)} {{ return launch({name}, g, x, y, t, w); }}"
        for n, name in enumerate(names)
    ]
    flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-pthread", "-fno-gnu-unique"]
    if "libasan" in os.environ.get("LD_PRELOAD", ""):
        flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(
            "\n".join([Path(__file__).with_name("host.h").read_text(), code, *entries])
        )
        subprocess.run(["g++", *flags, source, "-o", library], check=True)
        return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self.code, self.names = code, tuple(name_expressions)

    def get_function(self, name):
        run = getattr(_compile(self.code, self.names), f"run{self.names.index(name)}")
        run.restype = ctypes.c_bool

        def kernel(grid, block, arguments):
            (blocks,), (width, height), letters, words = grid, block, "", []
            assert 0 < blocks < 2**31
            for x in _unwrap(arguments):
                if isinstance(x, np.ndarray):
                    assert x.flags.c_contiguous
                    letters += {"d": "D", "f": "F"}[x.dtype.char]
                else:
                    letters += {np.int64: "l", np.int32: "i"}[type(x)]
                words.append(x.ctypes.data if isinstance(x, np.ndarray) else int(x))
            state.launches.append((name, blocks, state.current[-1]))
            packed = (ctypes.c_longlong * len(words))(*words)
            assert run(blocks, width, height, letters.encode(), packed), f"{name} got {letters}"

        return kernel


def _asnumpy(x):
    state.reads += 1
    return x.host.copy()


cupy = types.SimpleNamespace(
    RawModule=RawModule,
    asarray=lambda x: DeviceArray(np.array(x)),
    asnumpy=_asnumpy,
    ascontiguousarray=_on_device(np.ascontiguousarray),
    # An entry that a kernel fails to write then shows.
    empty=lambda shape, dtype: DeviceArray(np.full(shape, np.nan, dtype)),
    get_default_memory_pool=lambda: types.SimpleNamespace(free_bytes=int, get_limit=int),
    cuda=types.SimpleNamespace(
        runtime=types.SimpleNamespace(memGetInfo=lambda: (state.free, state.free)),
        get_current_stream=lambda: types.SimpleNamespace(synchronize=lambda: None),
    ),
)
