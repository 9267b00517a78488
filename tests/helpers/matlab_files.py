"""MATLAB's objects and functions, laid out as in published files, and what they compute."""

import numpy as np
from scipy.io.matlab import MatlabObject

from libraries import need

_RNG = np.random.default_rng(3)
W = [_RNG.normal(size=shape) for shape in [(4, 2), (3, 4), (2, 3)]]
B = [_RNG.normal(size=(len(w), 1)) for w in W]
X = _RNG.normal(10, 3, (20, 3))
EMPTY = np.zeros((0, 0))


def cell(*items, shape=(1, -1)):
    array = np.empty(len(items), object)
    for n, item in enumerate(items):
        array[n] = item
    return array.reshape(shape)


def column(*values):
    return np.array(values, float)[:, None]


def dense(x, first=np.tanh, second=lambda z: 1 / (1 + np.exp(-z))):
    return second(first(x @ W[0].T + B[0].T) @ W[1].T + B[1].T) @ W[2].T + B[2].T


KEPT = dict(keep=np.array([[1, 3]], "uint8"), remove=2.0, constants=7.0, no_change=0.0)
MINMAX = dict(xoffset=column(5, 8), gain=column(0.2, 0.3), ymin=-1.0, no_change=0.0)
STANDARD = dict(xoffset=column(-40, 3), gain=column(0.01, 4), ymean=0.5, no_change=0.0)


def processed(x):
    """What `network` and `function` compute."""
    y = (dense((x[:, [0, 2]] - [5, 8]) * [0.2, 0.3] - 1) - 0.5) / [0.01, 4] + [-40, 3]
    return np.insert(y, 1, 7.0, axis=1)


def network(link=None, transfer="tansig", process="mapminmax", **changes):
    """The fields of a `network`: 3 inputs and 3 outputs, of which the middle ones are constant."""
    link = {"delays": 0.0, "weightFcn": "dotprod", **(link or {})}
    names = (transfer, "logsig", "purelin")

    def chained(*items):
        return cell(*[EMPTY] * 3, items[0], *[EMPTY] * 3, items[1], EMPTY, shape=(3, 3))

    def side(name, settings):
        functions = cell("removeconstantrows", name)
        return dict(size=3.0, processFcns=functions, processSettings=cell(KEPT, settings))

    fields = dict(
        inputs=cell(side(process, MINMAX)),
        outputs=cell(EMPTY, EMPTY, side("mapstd", STANDARD)),
        layers=cell(*(dict(transferFcn=x, netInputFcn="netsum") for x in names), shape=(3, 1)),
        inputConnect=column(1, 0, 0),
        layerConnect=np.eye(3, k=-1),
        outputConnect=column(0, 0, 1).T,
        biasConnect=column(1, 1, 1),
        inputWeights=cell(link, EMPTY, EMPTY, shape=(3, 1)),
        layerWeights=chained(link, link),
        IW=cell(W[0], EMPTY, EMPTY, shape=(3, 1)),
        LW=chained(W[1], W[2]),
        b=cell(*B, shape=(3, 1)),
    )
    return fields | changes


def old_object(fields):
    record = np.empty((1, 1), [(name, object) for name in fields])
    record[0, 0] = tuple(fields.values())
    return MatlabObject(record, "network")


def for_mat_io(x):
    """With arrays in place of Python's numbers, strings and dictionaries."""
    if isinstance(x, dict):
        record = np.empty((1, 1), [(name, object) for name in x])
        record[0, 0] = tuple(map(for_mat_io, x.values()))
        return record
    if isinstance(x, np.ndarray) and x.dtype == object:
        return cell(*map(for_mat_io, x.flat), shape=x.shape)
    return np.array([x]) if isinstance(x, str) else np.array([[x]]) if isinstance(x, float) else x


def new_object(kind, **properties):
    properties = {name: for_mat_io(x) for name, x in properties.items()}
    return need("matio.utils.matclass").MatlabOpaque(properties, kind)


def layer(kind, name, **fields):
    package = "" if "." in kind else "nnet.cnn.layer."
    return new_object(f"{package}{kind}Layer", any=dict(Name=name, **fields))


def deep_layers(middle="Sigmoid", **fields):
    """They compute `dense` of two inputs, less (1, 2)."""
    centring = dict(Type="zerocenter", AverageImage=column(1, 2))
    full = [
        layer("FullyConnected", f"fc{n}", Weights=dict(Value=w), Bias=dict(Value=b))
        for n, (w, b) in enumerate(zip(W, B, strict=True))
    ]
    first = layer("FeatureInput", "in", InputSize=2.0, Normalization=centring)
    return [first, full[0], layer("Tanh", "t"), full[1], layer(middle, "m", **fields), full[2]]


def _literal(x):
    return "[" + ";".join(" ".join(map(repr, row)) for row in x.tolist()) + "]"


def function():
    """The statements that `genFunction` writes for `network`, in its form for matrices."""
    constants = {
        "x1_step1.keep": "[1 3]",
        "x1_step2.xoffset": "[5;8]",
        "x1_step2.gain": "[0.2;0.3]",
        "x1_step2.ymin": "-1",
        **dict(
            zip(["b1", "b2", "b3", "IW1_1", "LW2_1", "LW3_2"], map(_literal, B + W), strict=True)
        ),
        "y1_step2.ymean": "0.5",
        "y1_step2.gain": "[0.01;4]",
        "y1_step2.xoffset": "[-40;3]",
        "y1_step1.xrows": "3",
        "y1_step1.keep": "[1 3]",
        "y1_step1.remove": "2",
        "y1_step1.constants": "7",
    }
    lines = "\n".join(f"{name} = {value};" for name, value in constants.items())
    return f"""function [y1] = model(x1)
%   x = 3xQ matrix, input #1
{lines}
Q = size(x1,2);
xp1 = removeconstantrows_apply(x1,x1_step1);
xp1 = mapminmax_apply(xp1,x1_step2);
a1 = tansig_apply(repmat(b1,1,Q) + IW1_1*xp1);
a2 = logsig_apply(repmat(b2,1,Q) + LW2_1*a1);
a3 = repmat(b3,1,Q) + LW3_2*a2;
temp = mapstd_reverse(a3,y1_step2);
y1 = removeconstantrows_reverse(temp,y1_step1);
end
function y = removeconstantrows_apply(x,settings)
y = x(settings.keep,:);
end
function y = mapminmax_apply(x,settings)
y = bsxfun(@minus,x,settings.xoffset);
y = bsxfun(@times,y,settings.gain);
y = bsxfun(@plus,y,settings.ymin);
end
function a = tansig_apply(n,~)
a = 2 ./ (1 + exp(-2*n)) - 1;
end
function a = logsig_apply(n,~)
a = 1 ./ (1 + exp(-n));
end
function x = mapstd_reverse(y,settings)
x = bsxfun(@minus,y,settings.ymean);
x = bsxfun(@rdivide,x,settings.gain);
x = bsxfun(@plus,x,settings.xoffset);
end
function x = removeconstantrows_reverse(y,settings)
Q = size(y,2);
x = nan(settings.xrows,Q,'like',y);
x(settings.keep,:) = y;
x(settings.remove,:) = repmat(settings.constants,1,Q);
end
"""
