"""A PTX module as variables and functions, each a list of basic blocks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# A thread waits at these for others, so each stands in a block of its own.
WAITING = ("bar", "barrier", "shfl", "vote")

_TYPE = re.compile(r"[bsuf](8|16|32|64)|pred")
_VARIABLE = re.compile(
    r"\.(?P<space>const|global|shared|local|param)\s+(?:\.align\s+\d+\s+)?\.(?P<type>\w+)\s+"
    r"(?P<name>[\w$]+)(?:\[(?P<length>\d*)\])?\s*(?:=\s*(?P<values>[^;]*))?;"
)
_HEADER = re.compile(
    r"\.(?P<kind>entry|func)\s*(?:\((?P<result>[^)]*)\))?\s*(?P<name>[\w$]+)\s*"
    r"\((?P<parameters>[^)]*)\)[^{;]*(?P<end>[{;])"
)


def width(kind: str) -> int:
    """The bits of a type such as "f64"."""
    return 8 if kind == "pred" else int(kind[1:])


def items(text: str) -> list[str]:
    """What commas separate. A list in braces or parentheses is one item."""
    return [item.strip() for item in re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s][^,]*", text)]


class Instruction(NamedTuple):
    guard: str | None
    operation: str
    modifiers: list[str]
    operands: list[str]

    @property
    def types(self) -> list[str]:
        return [modifier for modifier in self.modifiers if _TYPE.fullmatch(modifier)]


class Block(NamedTuple):
    label: str | None
    instructions: list[Instruction]


class Variable(NamedTuple):
    space: str
    name: str
    data: bytes  # empty for shared memory whose size comes with the launch


class Function(NamedTuple):
    name: str
    is_kernel: bool
    parameters: list[str]  # any result comes first
    variables: list[Variable]
    blocks: list[Block]


class Module(NamedTuple):
    variables: list[Variable]
    functions: list[Function]


def integer(text: str) -> int:
    """The bits of a literal. Those of a float are written out, as in 0f3F800000."""
    return int(text[2:], 16) if text[:2].lower() in ("0f", "0d") else int(text.rstrip("U"), 0)


def _variables(text: str) -> Iterator[Variable]:
    for match in _VARIABLE.finditer(text):
        size = width(match["type"]) // 8
        length = match["length"]
        values = (integer(x) % 256**size for x in items((match["values"] or "").strip("{} \n")))
        data = b"".join(value.to_bytes(size, "little") for value in values)
        total = size * (1 if length is None else int(length or 0))
        yield Variable(match["space"], match["name"], data.ljust(total, b"\0"))


def _instruction(text: str) -> Instruction:
    guard = None
    if text.startswith("@"):
        guard, text = text[1:].split(None, 1)
    name, *rest = text.split(None, 1)
    operation, *modifiers = name.split(".")
    return Instruction(guard, operation, modifiers, items("".join(rest)))


def _blocks(body: str) -> list[Block]:
    blocks = [Block(None, [])]
    for statement in re.sub(r"([\w$]+):\s*\n", r"\1:;", body).split(";"):
        text = statement.lstrip("{} \t\n").rstrip()
        if text.endswith(":"):
            blocks.append(Block(text[:-1], []))
        elif text and not text.startswith("."):
            instruction = _instruction(text)
            if instruction.operation in WAITING:
                blocks.append(Block(None, []))
            blocks[-1].instructions.append(instruction)
            if instruction.operation in (*WAITING, "bra", "ret", "exit"):
                blocks.append(Block(None, []))
    return [block for block in blocks if block.label or block.instructions]


def _closing_brace(text: str, start: int) -> int:
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise ValueError("a function of the PTX does not end")


def parse(text: str) -> Module:
    text = re.sub(r"//.*", "", text)
    position = 0
    module = Module([], [])
    while header := _HEADER.search(text, position):
        module.variables.extend(_variables(text[position : header.start()]))
        position = header.end()
        if header["end"] == ";":
            continue
        position = _closing_brace(text, position)
        body = text[header.end() : position]
        declared = items(header["result"] or "") + items(header["parameters"])
        parameters = [item.split()[-1].partition("[")[0] for item in declared]
        is_kernel = header["kind"] == "entry"
        variables = list(_variables(body))
        module.functions.append(
            Function(header["name"], is_kernel, parameters, variables, _blocks(body))
        )
    module.variables.extend(_variables(text[position:]))
    return module
