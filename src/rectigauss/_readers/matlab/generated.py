"""The `.m` files of `genFunction`, parsed as text. A statement that is not known is refused."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core.ops import Array
from ..._folding.refusals import Unsupported, at
from ..._folding.signal import Signal
from .shallow import processed, transferred

_NAME = r"[A-Za-z]\w*"
# These patterns match the code around the simulation, in the form of genFunction for cell arrays.
# Spaces are removed, and each statement ends in ";".
_FRAME = [
    r"isCellX=iscell\(X\);if~isCellX;X=\{X\};end;",
    r"TS=size\(X,2\);",
    r"if~isempty\(X\);Q=size\(X\{1\},[12]\);else;Q=0;end;",
    r"Q=size\(\w+,[12]\);",
    r"Y=cell\(1,TS\);",
    r"forts=1:TS;",
    r"[XA]f=cell\(\d+,0\);",
    r"if~isCellX;Y=cell2mat\(Y\);end;",
]
_LINE = "y=bsxfun(@minus,x,xoffset);y=bsxfun(@times,y,gain);y=bsxfun(@plus,y,{0});"
_BACK = "x=bsxfun(@minus,y,{0});x=bsxfun(@rdivide,x,gain);x=bsxfun(@plus,x,xoffset);"
# These are the statements that each helper function must have, without the prefix of its settings.
_HELPERS = {
    "mapminmax_apply": _LINE.format("ymin"),
    "mapminmax_reverse": _BACK.format("ymin"),
    "mapstd_apply": _LINE.format("ymean"),
    "mapstd_reverse": _BACK.format("ymean"),
    "removeconstantrows_apply": "y=x(keep,:);",
    "removeconstantrows_reverse": (
        "Q=size(y,2);x=nan(xrows,Q);x(keep,:)=y;x(remove,:)=repmat(constants,1,Q);"
    ),
    "tansig_apply": "a=2./(1+exp(-2*n))-1;",
    "logsig_apply": "a=1./(1+exp(-n));",
    "poslin_apply": "a=max(0,n);",
    "satlin_apply": "a=max(0,min(1,n));",
    "satlins_apply": "a=max(-1,min(1,n));",
    "elliotsig_apply": "a=n./(1+abs(n));",
    "purelin_apply": "a=n;",
}


class _MatlabFunction(NamedTuple):
    result: str
    parameters: list[str]
    body: str


def _unknown(statement: str) -> ValueError:
    return ValueError(
        f"it is not as genFunction writes it: {statement[:70]!r} is not recognised. Save the "
        "network itself, with save('model.mat', 'net')"
    )


def _functions(text: str) -> tuple[dict[str, _MatlabFunction], list[str]]:
    """Split the text into its functions and its matrices.

    In the bodies of the functions, the matrices are replaced by #0, #1 and so on.
    """
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", "", text)
    text = re.sub(r"\.\.\..*\n", " ", re.sub("%.*", "", text))
    matrices = []

    def set_aside(match: re.Match[str]) -> str:
        matrices.append(match[1])
        return f"=#{len(matrices) - 1}"

    before, *parts = re.split(
        r"(?m)^[ \t]*function\b", re.sub(r"=[ \t]*\[([^][]*)\]", set_aside, text)
    )
    if before.strip() or not parts:
        raise _unknown(before.strip())
    functions = {}
    for part in parts:
        head, _, body = re.sub(r"[ \t]", "", part).partition("\n")
        if not (match := re.fullmatch(rf"\[?({_NAME})[\w,~]*\]?=({_NAME})\(([\w,~]+)\);?", head)):
            raise _unknown(f"function {head}")
        body = re.sub(r"[;\n]+", ";", body.replace("isCellX,", "isCellX;") + ";").lstrip(";")
        functions[match[2]] = _MatlabFunction(match[1], match[3].split(","), body)
    return functions, matrices


def _matrix(text: str) -> Array:
    rows = [row.replace(",", " ").split() for row in re.split("[;\n]", text) if row.strip()]
    try:
        return np.array(rows, float).reshape(len(rows), -1 if rows else 0)
    except ValueError:
        raise _unknown(f"[{text}]") from None


def _check_helper(name: str, helper: _MatlabFunction | None) -> None:
    if name == "softmax_apply":
        return
    if helper is None:
        raise ValueError(f"it has no function {name}: it is truncated, or was edited")
    body = re.sub(
        r"settings[._]|,'like',y|a\(isnan\(n\)\)=nan;|(end;)+$", "", helper.body, flags=re.I
    )
    expected = _HELPERS.get(name, "")
    argument = "y" if name.endswith("reverse") else "x" if expected.startswith("y") else "n"
    result = "x" if name.endswith("reverse") else expected[:1]
    if (body, helper.parameters[0], helper.result) != (expected, argument, result):
        raise _unknown(f"{name}: {helper.body}")


class _Simulation:
    """The variables of the main function, as its statements are taken in turn."""

    def __init__(
        self, functions: Mapping[str, _MatlabFunction], matrices: list[str], width: int | None
    ) -> None:
        self.functions = functions
        self.matrices = matrices
        self.width = width
        self.main = next(iter(functions.values()))
        self.values = dict[str, Any]()

    def signal(self, name: str, width: int | None) -> Signal:
        """Return a variable's signal. `width` is what the next step expects, if it says."""
        if name.removesuffix("'") == self.main.parameters[0]:
            name = name.removesuffix("'")  # The function may transpose samples that come as rows.
            if name not in self.values:
                if not (width := width or self.width):
                    raise ValueError("the comment that gave its number of inputs has been removed")
                self.values[name] = Signal.input([width])
        if not isinstance(self.values.get(name), Signal):
            raise _unknown(name)
        return self.values[name]

    def constant(self, name: str) -> Array:
        if not isinstance(self.values.get(name), np.ndarray):
            raise _unknown(name)
        return self.values[name]

    def call(self, name: str, arguments: str) -> Signal:
        _check_helper(name, helper := self.functions.get(name))
        function, _, direction = name.rpartition("_")
        if helper is None or helper.parameters[0] == "n":
            return transferred(self.value(arguments), function)
        source, *rest = arguments.split(",")
        settings: dict[str, Array] = {}
        for parameter, argument in zip(helper.parameters[1:], rest, strict=True):
            if parameter == "settings":
                own = [key for key in self.values if key.startswith(argument + ".")]
                settings |= {key.partition(".")[2]: self.constant(key) for key in own}
            else:
                settings[parameter.removeprefix("settings_")] = self.constant(argument)
        if any(settings[key].shape[1] != 1 for key in {"gain", "xoffset"} & settings.keys()):
            raise ValueError("its settings are not columns")
        settings.pop("no_change", None)  # MATLAB's own helper function ignores this setting.
        width = settings["gain"].size if "gain" in settings else None
        return processed(self.signal(source, width), function, settings, direction == "reverse")

    def value(self, text: str) -> Signal:
        if match := re.fullmatch(r"(\w+_(?:apply|reverse))\((.*)\)", text):
            return self.call(match[1], match[2])
        if match := re.fullmatch(r"(?:(?:repmat\((\w+),1,Q\)|(\w+))\+)?(\w+)\*(\w+'?)", text):
            matrix = self.constant(match[3])
            x = self.signal(match[4], matrix.shape[1]) @ matrix.T
            bias = match[1] or match[2]
            if bias and self.constant(bias).shape != (len(matrix), 1):
                raise ValueError(f"{bias} is not a column of {len(matrix)}")
            return x + self.constant(bias).ravel() if bias else x
        return self.signal(text, None)

    def take(self, statement: str) -> None:
        if not (match := re.fullmatch(rf"({_NAME}(?:\.{_NAME})?)=(.+)", statement)):
            raise _unknown(statement)
        target, text = match.groups()
        if target in ("Q", "TS", "ts"):
            raise _unknown(statement)
        if re.fullmatch(r"#\d+", text):
            self.values[target] = _matrix(self.matrices[int(text[1:])])
        elif re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text, re.I):
            self.values[target] = _matrix(text)
        elif (target, text) != (self.main.parameters[0], target + "'"):
            # Only the input and the result may be transposed, from samples in rows and back.
            self.values[target] = self.value(
                text.removesuffix("'") if target == self.main.result else text
            )


def output(text: str) -> Signal:
    stated = re.search(r"(?m)^\s*%.*= *(?:(\d+)xQ|Qx(\d+)|(\d+)x1) matrix, input", text)
    simulation = _Simulation(*_functions(text), stated and int(stated[1] or stated[2] or stated[3]))
    body = ";" + simulation.main.body
    source, *others = simulation.main.parameters
    if any(name != "~" for name in others):
        raise Unsupported("it takes several inputs or delay states, and only one input can be read")
    body = re.sub(f"(?<=;)(?:{'|'.join(_FRAME)})", "", body).replace("{1,ts}", "")
    for statement in (x for x in body.split(";") if x not in ("", "end")):
        with at(statement[:70]):
            simulation.take(statement)
    if simulation.main.result == source or simulation.main.result not in simulation.values:
        raise ValueError("it computes no result: it is truncated, or was edited")
    return simulation.signal(simulation.main.result, None)
