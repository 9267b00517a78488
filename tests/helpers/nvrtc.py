"""Compiles one CUDA kernel with any release of NVRTC, as CuPy would. This needs no GPU."""

import ctypes
import functools
import os
import re
import sysconfig
from pathlib import Path
from typing import NamedTuple

from rectigauss._engines.cuda import module

# CuPy adds the first two to every compilation. The third makes the log count the registers.
_OPTIONS = "-ftz=true", "--device-as-default-execution-space", "--ptxas-options=-v"


class Build(NamedTuple):
    ptx: str
    registers: int  # of the stage that takes most
    spilled_bytes: int


def installed() -> list[Path]:
    """Find the NVRTC libraries that pip has installed.

    NVRTC_FOLDERS may list the targets of `pip install --target`, in the form of PATH. They then
    take the place of this environment's own packages.
    """
    folders = os.environ.get("NVRTC_FOLDERS") or sysconfig.get_path("purelib")
    return [
        path
        for folder in folders.split(os.pathsep)
        for path in sorted(Path(folder).glob("nvidia/*/lib/libnvrtc.so.*"))
    ]


@functools.cache
def _library(path: Path) -> ctypes.CDLL:
    # NVRTC opens its built-in headers by name alone, and would not find them beside itself.
    for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(path))


def release(path: Path) -> str:
    """Return the release of an NVRTC library, such as "12.9"."""
    major = ctypes.c_int()
    minor = ctypes.c_int()
    _library(path).nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return f"{major.value}.{minor.value}"


def _text(library: ctypes.CDLL, program: ctypes.c_void_p, what: str) -> str:
    size = ctypes.c_size_t()
    getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    getattr(library, f"nvrtcGet{what}")(program, text)
    return text.value.decode()


def build(path: Path, kernel: str, dtype: str, architecture: int) -> Build:
    """Compile one of `module.KERNELS` to machine code, such as for sm_90 if given 90."""
    library = _library(path)
    program = ctypes.c_void_p()
    source = module.source().encode()
    library.nvrtcCreateProgram(ctypes.byref(program), source, b"driver.cu", 0, None, None)
    try:
        for name in module.cpp_names(kernel, dtype).values():
            library.nvrtcAddNameExpression(program, name.encode())
        options = [x.encode() for x in (*module.OPTIONS, *_OPTIONS, f"-arch=sm_{architecture}")]
        status = library.nvrtcCompileProgram(
            program, len(options), (ctypes.c_char_p * len(options))(*options)
        )
        log = _text(library, program, "ProgramLog")
        if status:
            raise RuntimeError(f"NVRTC {release(path)} cannot compile {kernel}: {log}")
        registers = max(map(int, re.findall(r"Used (\d+) registers", log)))
        spills = re.findall(r"(\d+) bytes spill (?:stores|loads)", log)
        assert spills, log
        return Build(_text(library, program, "PTX"), registers, sum(map(int, spills)))
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
