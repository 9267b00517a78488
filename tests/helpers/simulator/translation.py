"""From PTX to a shared library, with a `Kernel` of machine.h for each entry."""

import collections
import ctypes
import functools
import getpass
import hashlib
import re
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from . import ptx
from .instructions import Site, c_name, fp64_slots, statement

CACHE = Path(tempfile.gettempdir(), f"rectigauss-simulator-{getpass.getuser()}")
_FOLDER = Path(__file__).parent
_LARGE_SOURCE = 50_000  # characters
_FLAGS = (
    "-march=native -ffp-contract=off -fno-math-errno -fno-strict-aliasing -fwrapv -shared -fPIC"
)


def _layout(variables: Iterable[ptx.Variable], *spaces: str) -> tuple[dict[str, int], bytes]:
    """The offset of each variable of these spaces, and their contents."""
    offsets = {}
    contents = b""
    for variable in variables:
        if variable.space in spaces:
            contents += bytes(-len(contents) % 16)
            offsets[variable.name] = len(contents)
            contents += variable.data
    return offsets, contents


def _register_uses(function: ptx.Function, others: Iterable[str]) -> collections.Counter[str]:
    """In how many basic blocks each register appears."""
    uses: collections.Counter[str] = collections.Counter()
    skipped = {*others, *(block.label for block in function.blocks), "_", "%laneid"}
    for block in function.blocks:
        text = " ".join(f"{x.guard or ''} {' '.join(x.operands)}" for x in block.instructions)
        uses.update(set(re.findall(r"(?<![\w.])[%$A-Za-z_][\w$]*(?![\w$.])", text)) - skipped)
    return uses


def _signature(function: ptx.Function) -> str:
    if function.is_kernel:
        return f"static State run_{c_name(function.name)}(Thread* thread)"
    parameters = "".join(f", u8* {c_name(name)}" for name in function.parameters)
    return f"static State {c_name(function.name)}(Thread* thread{parameters})"


def _function(function: ptx.Function, module: ptx.Module, known: dict[str, str]) -> Iterator[str]:
    """Only a kernel waits for other threads, so only its registers need to outlive a return."""
    name = c_name(function.name)
    kernel = function.is_kernel
    variables = sorted([*module.variables, *function.variables], key=lambda x: not x.data)
    shared, shared_data = _layout(variables, "shared")
    local, local_data = _layout(function.variables, "local", "param")
    addresses = known | {key: str(offset) for key, offset in shared.items()}
    addresses |= {key: f"kept->local + {offset}" for key, offset in local.items()}
    for n, parameter in enumerate(function.parameters):
        addresses[parameter] = f"arguments[{n}]" if kernel else c_name(parameter)
    uses = _register_uses(function, addresses)
    registers = {key: "kept->" * (uses[key] > 1) + c_name(key) for key in sorted(uses)}

    yield f"typedef struct {{ _Alignas(16) u8 local[{len(local_data) + 1}];"
    yield from (f"Register {c_name(key)};" for key in registers if uses[key] > 1)
    yield f"}} Kept_{name};\n{_signature(function)} {{"
    storage = "thread->registers" if kernel else f"__builtin_alloca(sizeof(Kept_{name}))"
    yield f"register Kept_{name}* const kept = {storage};"
    yield from (f"Register {c_name(key)};" for key in registers if uses[key] == 1)
    blocks = list(enumerate(function.blocks, 1))
    waits = [
        n for n, block in blocks if any(x.operation in ptx.WAITING for x in block.instructions)
    ]
    yield f"switch (thread->resume) {{ {' '.join(f'case {n}: goto resume_{n};' for n in waits)} }}"
    for n, block in blocks:
        yield f"{c_name(block.label)}:;" if block.label else ""
        yield f"if (counting) count_visit({n - 1});" if kernel else ""
        yield from (statement(Site(x, registers, addresses, n)) for x in block.instructions)
    yield "return EXITED; }"
    if kernel:
        costs = (f"{{{len(x)}, {sum(map(fp64_slots, x))}}}" for _, x in function.blocks)
        yield f"static const Cost costs_{name}[] = {{{', '.join(costs)}}};"
        yield (
            f"const Kernel kernel_{name} = {{run_{name}, sizeof(Kept_{name}), {len(shared_data)}, "
            f"{len(blocks)}, costs_{name}, data, sizeof data}};"
        )


def _translate(text: str) -> str:
    module = ptx.parse(text)
    offsets, data = _layout(module.variables, "const", "global")
    known = {name: f"data + {offset}" for name, offset in offsets.items()}
    known |= {x.name: c_name(x.name) for x in module.functions}
    lines = [
        '#include "machine.h"',
        f"static _Alignas(16) u8 data[{len(data)}] = {{{','.join(map(str, data))}}};",
        *(f"{_signature(function)};" for function in module.functions),
    ]
    for function in module.functions:
        lines += _function(function, module, known)
    return "\n".join(lines)


@functools.cache
def _own_sources() -> bytes:
    names = "ptx.py", "instructions.py", "translation.py", "machine.h"
    return b"".join((_FOLDER / name).read_bytes() for name in names)


def _compiler_for(source: str) -> str:
    """Choose among the installed compilers. GCC starts sooner, and Clang then works faster."""
    names = ("clang", "gcc") if len(source) > _LARGE_SOURCE else ("gcc", "clang")
    return next(filter(shutil.which, names), names[0])


def _built(text: str, to_c: Callable[[str], str], *options: str) -> str:
    """Compile a library, and return its path. Several processes may share the cache."""
    CACHE.mkdir(mode=0o700, exist_ok=True)
    path = CACHE / f"{hashlib.sha256(_own_sources() + text.encode()).hexdigest()[:32]}.so"
    if not path.exists():
        draft = path.with_suffix(f".{threading.get_native_id()}")
        source = to_c(text)
        command = [_compiler_for(source), *_FLAGS.split(), f"-I{_FOLDER}", "-xc", "-", *options]
        subprocess.run([*command, "-o", draft], input=source, text=True, check=True)
        draft.replace(path)
    return str(path)


def load_machine() -> ctypes.CDLL:
    """Its calls keep the GIL, since there is one machine for all threads."""
    source = (_FOLDER / "machine.c").read_text()
    return ctypes.PyDLL(_built(source, str, "-O2", "-lm"), ctypes.RTLD_GLOBAL)


def load_module(text: str) -> ctypes.CDLL:
    """Translate and load a module of PTX.

    It is not optimised, since compiling takes longer than most tests run. It is linked to no
    library, since loading the machine has made the C library's functions visible to it.
    """
    return ctypes.CDLL(_built(text, _translate, "-O0", "-nostdlib"))
