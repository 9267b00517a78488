"""HDF5 files of weights alone: those of Keras 1 to 3, and MATLAB's export for TensorFlow."""

import re

from ..._arguments.align.names import few
from ..._core.ops import Array
from ..._folding.refusals import Unsupported
from ..._model.mlp import MLP
from .. import checkpoints, weights
from ..hdf5 import Hdf5, text
from ..request import LoadRequest

_TRAINING = re.compile(r"(^|/)(_?optimizer\w*|\w*metrics\w*|_?compiled?_\w+|seed_generator)(/|$)")
# Keras 3 names a layer's group after its class, so the file shows any step that would be lost.
_KNOWN = re.compile(
    r"(dense|input_layer|sequential|functional|model|flatten|identity|\w*dropout|gaussian_noise"
    r"|activation|activity_regularization|re_lu|leaky_re_lu|elu|softmax)(_\d+)?"
)


def _stored(file: Hdf5) -> dict[str, Array]:
    tensors = {}
    for path in (path for path in file.paths() if not _TRAINING.search(path)):
        if file.is_data(item := file.item(path)):
            x = file.array(path)
            if "NumLayers" in file.file.attrs:  # MATLAB stores each array flat.
                x = x.reshape([int(size) for size in item.attrs["Shape"]])
            tensors[path] = x
    return tensors


def _in_stated_order(file: Hdf5, tensors: dict[str, Array]) -> list[weights.Dense]:
    """Order the layers by the lists of layers and variables that Keras 1 and 2 store."""
    paths = [
        f"{text(layer)}/{text(name)}"
        for layer in file.file.attrs["layer_names"]
        for name in file.item(text(layer)).attrs["weight_names"]
    ]
    layers = weights.layers_of({path: tensors[path] for path in [*paths, *tensors]})
    return weights.ordered([x._replace(inputs_first=True) for x in layers], in_order=True)


def read(file: Hdf5, request: LoadRequest) -> MLP:
    tensors = _stored(file)
    attributes = file.file.attrs
    if request.variable is None and tensors and "layer_names" in attributes:
        return weights.model(_in_stated_order(file, tensors), request)
    if request.variable is None and "NumLayers" in attributes:
        means = [path for path in tensors if re.fullmatch(r"\w*input\w*/mean", path)]
        centre = tensors.pop(means[0]).ravel() if means else 0.0
        return weights.model(weights.ordered(weights.layers_of(tensors)), request, centre)
    classes = {x for path in file.paths() for x in re.findall(r"(?:^|/)layers/([^/]+)/vars", path)}
    if other := sorted(name for name in classes if not _KNOWN.fullmatch(name)):
        raise Unsupported(
            f"it holds weights alone, of a model that has more than dense layers: {few(other)}. "
            "Save the whole model, with model.save('model.keras')"
        )
    renamed = {
        re.sub(r"/vars/([01])$", lambda m: ("/kernel", "/bias")[int(m[1])], path).replace(
            "/", "."
        ): x
        for path, x in tensors.items()
    }
    return checkpoints.read_mapping(renamed, request)
