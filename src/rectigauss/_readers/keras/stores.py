"""Where the two kinds of Keras file keep the variables of a layer."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..._core.ops import Array
from ..hdf5 import Hdf5, text


class Place(NamedTuple):
    """A layer in the model that holds it. One that an earlier model holds too is not counted."""

    kind: str
    name: str
    number: int  # the layer's number among those of its kind
    total: int  # how many layers of its kind there are


# The places that lead to a layer, from the outermost model in.
Trail: TypeAlias = tuple[Place, ...]
# Takes a trail and the names of that layer's variables in order, and returns their values.
Store: TypeAlias = Callable[[Trail, list[str]], list[Array]]
_KERAS_1 = dict(W="kernel", b="bias", alphas="alpha", running_mean="moving_mean")
# Despite its name, Keras 1's running_std holds a variance.
_KERAS_1["running_std"] = "moving_variance"


@dataclass
class ByPosition:
    """The `.keras` layout: a group for each layer, named after its class and numbered."""

    file: Hdf5

    def __call__(self, trail: Trail, names: list[str]) -> list[Array]:
        path = ""
        for place in trail:
            stem = re.sub(
                "([a-z])([A-Z])", r"\1_\2", re.sub("(.)([A-Z][a-z])", r"\1_\2", place.kind)
            )
            modern = "layers" in self.file.children(path.rstrip("/"))
            path += "layers" if modern else "_layer_checkpoint_dependencies"
            # The numbers of the groups may have gaps, so only their order counts.
            pattern = re.escape(stem.lower()) + r"(_\d+)?"
            found = [name for name in self.file.children(path) if re.fullmatch(pattern, name)]
            if len(found) != place.total:
                raise ValueError(
                    f"the file has weights for {len(found)} such layers; expected {place.total}"
                )
            path += f"/{sorted(found, key=lambda name: (len(name), name))[place.number]}/"
        if (count := len(self.file.children(path + "vars"))) != len(names):
            raise ValueError(f"it has {count} variables; expected {len(names)}: {names}")
        return [self.file.array(f"{path}vars/{n}") for n in range(len(names))]


@dataclass
class ByName:
    """The `.h5` layout: a group for each outermost layer, which lists the variables in it."""

    file: Hdf5

    def __call__(self, trail: Trail, names: list[str]) -> list[Array]:
        group = f"model_weights/{trail[0].name}"
        own = trail[-1].name
        version = text(self.file.file.attrs.get("keras_version", "2"))
        paths = [text(path) for path in self.file.item(group).attrs["weight_names"]]
        if version.startswith(("0.", "1.")):
            if "moving_variance" in names and not version.startswith("1.2"):
                raise ValueError(f"Keras {version} does not say what its statistics mean")
            found = {
                _KERAS_1.get(x := path[len(own) + 1 :].removesuffix(":0"), x): path
                for path in paths
            }
            paths = [path for path in paths if len(trail) == 1 or path.startswith(own + "_")]
        else:
            paths = [path for path in paths if len(trail) == 1 or path.split("/")[-2:-1] == [own]]
            found = {re.sub(r"(_\d+)?(:\d+)?$", "", path.split("/")[-1]): path for path in paths}
        found = {name: path for name, path in found.items() if path in paths}
        if names[0] == "kernel" and len(paths) == len(names) and not found.keys() & set(names):
            # Under Theano, some weights have no names.
            found = dict(zip(names, paths, strict=True))
        if len(paths) != len(names) or found.keys() != set(names):
            raise ValueError(f"it has the variables {paths}; expected {names}")
        return [self.file.array(f"{group}/{found[name]}") for name in names]
