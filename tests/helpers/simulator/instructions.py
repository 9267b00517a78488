"""The meaning of each PTX instruction, as a C statement on the names of machine.h."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from .ptx import Instruction, integer, items, width

_SPECIAL = {
    "tid": "thread->index",
    "ntid": "block_size",
    "ctaid": "block_index",
    "nctaid": "grid_size",
}
_ROUNDED_SLOTS = {"div": 8, "sqrt": 8, "rcp": 5}  # Newton's steps, which ptxas writes out


def fp64_slots(instruction: Instruction) -> int:
    """How often it issues to the FP64 pipe."""
    if "f64" not in instruction.modifiers:
        return 0
    if instruction.operation in ("add", "sub", "mul", "fma", "setp", "min", "max", "cvt"):
        return 1
    return _ROUNDED_SLOTS.get(instruction.operation, 0) if "rn" in instruction.modifiers else 0


def c_name(name: str) -> str:
    return name.replace("%", "r_").replace("$", "_")


class Site(NamedTuple):
    """An instruction, with what the names mean in its function."""

    instruction: Instruction
    registers: Mapping[str, str]  # as lvalues
    addresses: Mapping[str, str]  # of the variables and the parameters
    block: int

    @property
    def kind(self) -> str:
        return self.instruction.types[-1]

    def has(self, modifier: str) -> bool:
        return modifier in self.instruction.modifiers

    def unsupported(self) -> NotImplementedError:
        return NotImplementedError(f"the simulator lacks {self.instruction}")

    def value(self, operand: str, kind: str) -> str:
        if operand.startswith("!"):
            return f"!{self.value(operand[1:], kind)}"
        if operand in self.addresses:
            return f"({kind})({self.addresses[operand]})"
        if special := re.fullmatch(r"%(\w+)\.([xyz])", operand):
            return f"({kind}){_SPECIAL[special[1]]}[{'xyz'.index(special[2])}]"
        if operand == "%laneid":
            return f"({kind})(thread->number % 32)"
        if operand in self.registers:
            value = f"{self.registers[operand]}.{kind}"
        elif kind == "pred":
            return str(int(bool(integer(operand))))
        elif kind[0] == "f":
            value = f"(Register){{{integer(operand)}ull}}.{kind}"
        else:
            return f"({kind}){integer(operand) % 2**64}ull"
        return f"flushed({value})" if kind == "f32" and self.has("ftz") else value

    def sources(self, kind: str | None = None) -> list[str]:
        return [self.value(x, kind or self.kind) for x in self.instruction.operands[1:]]

    def assign(self, operand: str, value: str, kind: str) -> str:
        """An integer is extended, since its register may be wider than its type."""
        if operand == "_":
            return ""
        if kind == "f32" and self.has("ftz"):
            value = f"flushed({value})"
        field = kind if kind[0] == "f" else "u64"
        return f"{self.registers[operand]}.{field} = ({kind})({value});"

    def result(self, value: str, kind: str | None = None) -> str:
        return self.assign(self.instruction.operands[0], value, kind or self.kind)

    def pointer(self, operand: str, size: int, access: str) -> str:
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.value(base.strip(), 'u64')} + {offset or 0}"
        if self.has("param") or self.has("local"):
            return f"(void*)({address})"
        space = next((x for x in ("global", "shared", "const") if self.has(x)), "generic")
        return f"reach({space.upper()}, {address}, {size}, {access})"

    def wait(self, state: str) -> str:
        return f"thread->resume = {self.block}; return {state}; resume_{self.block}:;"


Meaning = Callable[[Site], str]
_MEANINGS: dict[str, Meaning] = {}


def _means(*operations: str) -> Callable[[Meaning], Meaning]:
    def register(meaning: Meaning) -> Meaning:
        _MEANINGS.update(dict.fromkeys(operations, meaning))
        return meaning

    return register


def statement(site: Site) -> str:
    guard, operation, *_ = site.instruction
    if operation not in _MEANINGS or site.has("f16") or site.has("cc"):
        raise site.unsupported()
    meaning = _directed if any(map(site.has, ("rm", "rp", "rz"))) else _MEANINGS[operation]
    body = f"{{ {meaning(site)} }}"
    return f"if ({site.value(guard, 'pred')}) {body}" if guard else body


# Arithmetic

# {0}, {1} and {2} are the operands, {f} is C's suffix for float, and {n} is the width.
_ON_FLOATS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "neg": "-{0}",
    "abs": "__builtin_fabs{f}({0})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "rcp": "1 / {0}",
    "ex2": "__builtin_exp2f({0})",
    "lg2": "__builtin_log2f({0})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
}
_ON_INTEGERS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "div": "{1} ? {0} / {1} : -1",
    "rem": "{1} ? {0} % {1} : -1",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "shl": "(u32){1} < {n} ? (u64){0} << (u32){1} : 0",
    "shr": "(__int128){0} >> ((u32){1} < 64 ? (u32){1} : 64)",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - (64 - {n}) : {n}",
    "brev": "({{ u64 x = 0; for (int i = 0; i < {n}; ++i) x = x << 1 | {0} >> i & 1; x; }})",
    "prmt": "permuted({0}, {1}, {2})",
}


@_means(*_ON_FLOATS, *_ON_INTEGERS, "mad")
def _arithmetic(site: Site) -> str:
    operation = site.instruction.operation
    kind = site.kind
    sources = site.sources()
    if site.has("sat") or (operation == "prmt" and len(site.instruction.modifiers) > 1):
        raise site.unsupported()
    if kind[0] != "f" and operation in ("mul", "mad"):
        return _product(site)
    if kind == "pred" and operation == "not":
        return site.result(f"!{sources[0]}")
    form = (_ON_FLOATS if kind[0] == "f" else _ON_INTEGERS)[operation]
    value = form.format(*sources, f="f" * (kind == "f32"), n=width(kind))
    if site.has("NaN"):
        value = f'__builtin_isunordered({", ".join(sources)}) ? __builtin_nan("") : {value}'
    if kind == "f64" and site.has("approx") and site.has("ftz"):  # these give only the upper word
        return site.result(f"(Register){{.f64 = {value}}}.u64 >> 32 << 32", "u64")
    return site.result(value)


def _product(site: Site) -> str:
    (a, b, *_) = site.sources()
    kind = site.kind
    value = f"(u64){a} * (u64){b}"
    if site.has("hi"):
        value = (
            f"(u64)(({'' if kind[0] == 's' else 'unsigned '}__int128){a} * {b} >> {width(kind)})"
        )
    if site.has("wide"):
        kind = f"{kind[0]}{2 * width(kind)}"
    if site.instruction.operation == "mad":
        value += f" + {site.sources(kind)[2]}"
    return site.result(value, kind)


def _directed(site: Site) -> str:
    """An instruction that rounds down, up or towards 0."""
    forms = {"fma": "{0}, {1}, {2}", "add": "{0}, 1, {1}", "mul": "{0}, {1}, -0.0f"}
    if site.kind != "f32" or site.instruction.operation not in forms:
        raise site.unsupported()
    operands = forms[site.instruction.operation].format(*site.sources())
    return site.result(f"fma_rounded({operands}, '{site.instruction.modifiers[0][1]}')")


@_means("bfe", "bfi")
def _bit_field(site: Site) -> str:
    *values, start, length = site.sources()
    head = f"u8 start = {start}, length = {length};"
    if site.instruction.operation == "bfe":
        top = f"({site.kind[0]}64)((u64){values[0]} << (64 - start - length))"
        return head + site.result(f"length ? {top} >> (64 - length) : 0")
    head += "u64 mask = (length < 64 ? (1ull << length) - 1 : ~0ull) << start;"
    return head + site.result(f"{values[1]} & ~mask | (u64){values[0]} << start & mask")


@_means("bfind")
def _highest_bit(site: Site) -> str:
    (x,) = site.sources()
    bits = width(site.kind)
    if site.kind[0] == "s":
        raise site.unsupported()
    place = f"(63 - __builtin_clzll({x}))"
    value = f"{bits - 1} - {place}" if site.has("shiftamt") else place
    return site.result(f"{x} ? {value} : -1", "u32")


@_means("shf")
def _funnel_shift(site: Site) -> str:
    low, high, amount = site.sources()
    amount = f"({amount} < 32 ? {amount} : 32)" if site.has("clamp") else f"({amount} % 32)"
    shift = f"<< {amount} >> 32" if site.has("l") else f">> {amount}"
    return site.result(f"((u64){high} << 32 | {low}) {shift}")


@_means("cvt")
def _convert(site: Site) -> str:
    (target, source) = site.instruction.types
    (value,) = site.sources()
    for mode, function in dict(rni="rint", rzi="trunc", rmi="floor", rpi="ceil").items():
        if site.has(mode):
            value = f"__builtin_{function}({value})"
    if source[0] == "f" and target[0] != "f":  # it saturates, and NaN gives 0
        low = -(2 ** (width(target) - 1)) if target[0] == "s" else 0
        high = low + 2 ** width(target) - 1
        limits = f"x <= {low}.0 ? {low % 2**64}ull : x >= {high}.0 ? {high}ull"
        return f"f64 x = {value};" + site.result(f"x != x ? 0 : {limits} : ({target})x", target)
    if site.has("sat"):
        if target[0] != "f":
            raise site.unsupported()
        value = f"__builtin_fmin(__builtin_fmax({value}, 0), 1)"
    return site.result(value, target)


# Predicates

_RELATIONS = dict(eq="==", ne="!=", lt="<", le="<=", gt=">", ge=">=")
_RELATIONS |= dict(lo="<", ls="<=", hi=">", hs=">=")


@_means("setp")
def _compare(site: Site) -> str:
    (a, b) = site.sources()
    relation = site.instruction.modifiers[0]
    unordered = f"__builtin_isunordered({a}, {b})"
    if relation in ("nan", "num"):
        return site.result(unordered if relation == "nan" else f"!{unordered}", "pred")
    value = f"{a} {_RELATIONS[relation[:2]]} {b}"
    if relation.endswith("u"):
        value = f"{unordered} || {value}"
    elif relation == "ne" and site.kind[0] == "f":
        value = f"!{unordered} && {value}"
    return site.result(value, "pred")


@_means("testp")
def _classify(site: Site) -> str:
    tests = dict(finite="isfinite", infinite="isinf", notanumber="isnan")
    test = tests[site.instruction.modifiers[0]]
    return site.result(f"__builtin_{test}({site.sources()[0]}) != 0", "pred")


@_means("selp")
def _select(site: Site) -> str:
    bits = f"b{width(site.kind)}"
    yes, no, _ = site.sources(bits)
    return site.result(f"{site.value(site.instruction.operands[3], 'pred')} ? {yes} : {no}", bits)


# Moves and memory


@_means("mov")
def _move(site: Site) -> str:
    targets, sources = (items(x.strip("{}")) for x in site.instruction.operands)
    if site.kind == "pred":
        return site.result(site.sources()[0])
    bits = width(site.kind)
    inner = bits // len(sources)
    outer = bits // len(targets)
    parts = (f"(u64){site.value(x, f'b{inner}')} << {inner * n}" for n, x in enumerate(sources))
    if len(targets) == 1:
        return site.result(" | ".join(parts), f"b{bits}")
    pieces = (site.assign(x, f"x >> {outer * n}", f"b{outer}") for n, x in enumerate(targets))
    return f"u64 x = {next(parts)};" + "".join(pieces)


@_means("cvta")
def _convert_address(site: Site) -> str:
    shift = f" {'-' if site.has('to') else '+'} (u64)shared_memory" if site.has("shared") else ""
    return site.result(site.sources()[0] + shift)


@_means("ld", "st")
def _load_or_store(site: Site) -> str:
    operands = site.instruction.operands
    loads = site.instruction.operation == "ld"
    values, address = operands if loads else reversed(operands)
    kind = site.kind.replace("f", "b")
    names = items(values.strip("{}"))
    pointer = site.pointer(address, len(names) * width(kind) // 8, "READ" if loads else "WRITE")
    moves = (
        site.assign(name, f"p[{n}]", kind) if loads else f"p[{n}] = {site.value(name, kind)};"
        for n, name in enumerate(names)
    )
    return f"{kind}* p = {pointer};" + "".join(moves)


@_means("atom")
def _atomic(site: Site) -> str:
    (_, address, operand) = site.instruction.operands
    kind = site.kind
    operation = next(filter(site.has, ("add", "min", "max", "and", "or")), None)
    if operation is None:
        raise site.unsupported()
    pointer = site.pointer(address, width(kind) // 8, "ATOMIC")
    value = _ON_INTEGERS[operation].format("old", site.value(operand, kind))
    return f"{kind}* p = {pointer}; {kind} old = *p; *p = {value};" + site.result("old")


# Control


@_means("bra")
def _branch(site: Site) -> str:
    return f"goto {c_name(site.instruction.operands[0])};"


@_means("ret", "exit", "trap")
def _leave(site: Site) -> str:
    return "trap(); return EXITED;" if site.instruction.operation == "trap" else "return EXITED;"


@_means("call")
def _call(site: Site) -> str:
    operands = site.instruction.operands
    function = next(x for x in operands if not x.startswith("("))
    if function not in site.addresses:  # one of the device's own, such as a failed assertion
        return "trap(); return EXITED;"
    names = [name for x in operands if x.startswith("(") for name in items(x.strip("()"))]
    return f"{c_name(function)}({', '.join(['thread', *(site.addresses[x] for x in names)])});"


@_means("bar", "barrier")
def _barrier(site: Site) -> str:
    if site.has("warp"):
        partners = site.value(site.instruction.operands[0], "b32")
        return f"thread->partners = {partners};" + site.wait("AT_WARP")
    if not site.has("sync"):
        raise site.unsupported()
    return site.wait("AT_BARRIER")


@_means("vote")
def _vote(site: Site) -> str:
    _, condition, mask = site.instruction.operands
    partners = site.value(mask, "b32")
    if not (site.has("ballot") or site.has("any")):
        raise site.unsupported()
    head = f"thread->partners = {partners}; thread->offer = {site.value(condition, 'pred')};"
    return head + site.wait("AT_WARP") + site.result(f"{'!!' * site.has('any')}ballot({partners})")


@_means("shfl")
def _shuffle(site: Site) -> str:
    offer, step, limits, partners = site.sources()
    target, _, in_range = site.instruction.operands[0].partition("|")
    mode = site.instruction.modifiers[1]
    source = dict(
        up="lane - step",
        down="lane + step",
        bfly="lane ^ step",
        idx="lane & segment | step & ~segment",
    )[mode]
    return (
        f"thread->partners = {partners}; thread->offer = {offer}; {site.wait('AT_WARP')}"
        f"int lane = thread->number % 32, step = {step} % 32, segment = {limits} >> 8 & 31;"
        f"int source = {source}, limit = lane & segment | {limits} & 31 & ~segment;"
        f"int inside = source {'>=' if mode == 'up' else '<='} limit;"
        + site.assign(target, "offers[inside ? source : lane]", "b32")
        + site.assign(in_range or "_", "inside", "pred")
    )
