"""What the caller asked of `load`, beside the source."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from .._arguments.align.names import few
from .._folding.refusals import Unsupported
from .._folding.signal import Signal
from .._model.activations import ELU, Choice, LeakyReLU, definition
from .._model.mlp import MLP

Found = TypeVar("Found")
_SYNONYMS = dict(linear="identity", purelin="identity", none="identity", poslin="relu")
_SYNONYMS |= dict(tansig="tanh", logsig="sigmoid", logistic="sigmoid", swish="silu", elu="elu=1")


def activated(x: Signal, activation: Choice) -> Signal:
    """Apply an activation, which may go by another tool's name, or be given as "elu=0.5"."""
    if isinstance(activation, str):
        name = _SYNONYMS.get(activation.strip().lower(), activation.strip().lower())
        if name == "softmax":
            return x.ended(name)
        stated = re.fullmatch(r"(leaky_relu|elu)=([-+.\de]+)", name)
        activation = (
            name if not stated else (ELU if stated[1] == "elu" else LeakyReLU)(float(stated[2]))
        )
        if activation == "leaky_relu":
            raise ValueError("leaky_relu needs its slope, as in leaky_relu=0.01")
    definition(activation)
    return x.activated(activation)


class LoadRequest(NamedTuple):
    """The keywords of `load`."""

    logits: bool
    activation: Choice | Sequence[Choice] | None
    variable: str | None

    def expect_architecture(self, one_network: bool = True) -> None:
        """Refuse the keywords that the source has no use for, so that none is ignored."""
        if self.activation is not None:
            raise ValueError(
                "it states its own activations; activation= (--activation) is for weights alone"
            )
        if one_network and self.variable is not None:
            raise ValueError("it holds one network, so variable= (--variable) has nothing to pick")

    def chosen(self, found: Mapping[str, Found]) -> tuple[str, Found]:
        """Return the only network, or the one at or under the path in `variable`."""
        paths = list(found)
        wanted = self.variable
        if wanted is not None:
            under = [path for path in paths if re.match(re.escape(wanted) + "[.{([]", path)]
            paths = [wanted] if wanted in found else under
        if len(paths) == 1:
            return paths[0], found[paths[0]]
        listed = few((path or "'' (the top level)" for path in paths or found), 40)
        fault = f"it holds {len(paths)} networks" if paths else f"it has no network at {wanted!r}"
        raise ValueError(f"{fault}; pick one with variable= (--variable): {listed}")

    def model(self, output: Signal, names: Sequence[str] | None = None) -> MLP:
        """Make the MLP that gives `output`, or with `logits` what enters its last activation."""
        if output.ending and not self.logits:
            raise Unsupported(
                f"the model ends in {output.ending}, whose moments have no exact form; pass "
                "logits=True (--logits on the command line) for the values before it"
            )
        if self.logits and output.follows("sigmoid"):
            pair = output.scale.ravel().tolist(), output.offset.ravel().tolist()
            if pair == ([-1, 1], [1, 0]) and output.index.min() == output.index.max():
                # The outputs 1 - p and p have one logit.
                output = output.rearranged(lambda y: y.ravel()[1:])
            if (output.scale != 1).any() or output.offset.any():
                raise Unsupported(
                    "the final sigmoid is scaled or shifted, so logits=True cannot leave it off; "
                    "load the model without it"
                )
            output = output.entered()
        return MLP(*output.layers(), input_names=names)
