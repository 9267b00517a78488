"""The activations by name. A new one is one more entry in `NAMED`, or `SAMPLED`."""

from .base import Activation, Function
from .heaviside import Heaviside
from .piecewise import PiecewiseLinear
from .sampled import Elu, GeluTanh, Softsign
from .smooth import Gelu, Sigmoid, Silu, Softplus, Tanh

RELU = PiecewiseLinear(knots=(0.0,), slopes=(0.0, 1.0))
NAMED: dict[str, Activation] = {
    "relu": RELU,
    "abs": PiecewiseLinear(knots=(0.0,), slopes=(-1.0, 1.0)),
    "relu6": PiecewiseLinear(knots=(0.0, 6.0), slopes=(0.0, 1.0, 0.0)),
    "heaviside": Heaviside(),
    "gelu": Gelu(),
    "tanh": Tanh(),
    "sigmoid": Sigmoid(),
    "softplus": Softplus(),
    "silu": Silu(),
    "identity": PiecewiseLinear(knots=(0.0,), slopes=(1.0, 1.0)),
}
SELU = Elu(alpha=1.6732632423543772, gain=1.0507009873554805)
SAMPLED: dict[str, Function] = {
    "selu": SELU,
    "softsign": Softsign(),
    "gelu_tanh": GeluTanh(),
}
_LEAKY = "leaky_relu="


def leaky_relu(slope: float) -> Activation:
    return PiecewiseLinear(knots=(0.0,), slopes=(slope, 1.0))


def name_of(activation: Activation) -> str:
    """Return one word from which `named` makes the activation again."""
    for name, known in NAMED.items():
        if known is activation:
            return name
    assert isinstance(activation, PiecewiseLinear)
    return _LEAKY + activation.slopes[0].hex()


def named(name: str) -> Activation:
    if name.startswith(_LEAKY):
        return leaky_relu(float.fromhex(name.removeprefix(_LEAKY)))
    return NAMED[name]
