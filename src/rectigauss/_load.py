"""Reads a network from a file or from a fitted model."""

from __future__ import annotations

import errno
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ._arguments.types import FittedEstimator, TorchModule
from ._folding import probe
from ._folding.limits import check_bytes
from ._folding.refusals import Unsupported, at
from ._libraries.caller import warn
from ._model.activations import Choice
from ._model.mlp import MLP
from ._readers import advice, assumptions, checkpoints, formats
from ._readers.request import LoadRequest


def _read_file(path: Path, request: LoadRequest) -> MLP:
    if formats.is_tensorflow_checkpoint(path):
        raise ValueError(f"cannot load {path}: {formats.CHECKPOINT}\n    {advice.CALL}")
    size = path.stat().st_size
    if path.is_dir() and not (path / "saved_model.pb").exists():
        message = f"a folder is not a model file; {formats.EXPECTED}"
        raise IsADirectoryError(errno.EISDIR, message, str(path))
    with at(f"cannot load {path}"):
        if not path.is_file():
            raise ValueError(formats.SAVED_MODEL if path.is_dir() else "it is not a regular file")
        check_bytes("the file", size)
        return formats.reader_for(path)(path, request)


def _read_object(source: Any, request: LoadRequest) -> MLP:
    entries = advice.entries_of(source)
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    with at(f"cannot load this {type(source).__name__}"):
        if isinstance(source, MLP):
            request.expect_architecture()
            return source
        if isinstance(source, Mapping) and checkpoints.tensors_of(source):
            try:
                return checkpoints.read_mapping(source, request)
            except ValueError:
                if not entries:
                    raise
        if "sklearn" in libraries:
            from ._readers import sklearn

            return sklearn.read(source, request)
        if "torch" in libraries and "keras" not in libraries and hasattr(source, "named_modules"):
            from ._readers import torch

            return torch.read(source, request)
    if entries:
        raise TypeError(f"cannot load a {type(source).__name__} as a whole. {entries}")
    raise TypeError(
        f"cannot load a {type(source).__name__}; expected a fitted scikit-learn estimator, a "
        "PyTorch module, a state_dict, or the path of a file (save a Keras or ONNX model first)"
        + (advice.as_function(source) if callable(source) or hasattr(source, "predict") else "")
    )


def load(
    source: str | os.PathLike[str] | Mapping[Any, Any] | MLP | FittedEstimator | TorchModule,
    *,
    logits: bool = False,
    activation: Choice | Sequence[Choice] | None = None,
    variable: str | None = None,
) -> MLP:
    """Read a network from a file or a fitted model, and fold its scalers into the weights.

    No code from a file is run. If the model was trained on values that were scaled outside it, it
    still takes scaled values, so compare ``model(x)`` with a prediction of your own.

    Parameters
    ----------
    source : path, estimator, module or dict
        The path of an ONNX, Keras, MATLAB or ``.nnet`` file, or of a file of weights. It may also
        be a fitted scikit-learn estimator, a PyTorch module, or a ``state_dict``.
    logits : bool, default False
        Whether to leave off a final sigmoid or softmax. Otherwise a final sigmoid is one more
        nonlinear layer, and a softmax is refused.
    activation : str, LeakyReLU, ELU or list, optional
        For weights without an architecture: one activation for all hidden layers, or one for each,
        with perhaps one more for the output.
    variable : str, optional
        The dotted path of the network, in a MATLAB file or a checkpoint that holds several.

    Returns
    -------
    MLP
        The network, with copies of the weights as NumPy arrays in float64.

    Raises
    ------
    ValueError
        If the file is damaged, or the model has a step that an `MLP` cannot represent exactly. The
        message names that step, and shows how `estimate` samples the model as a function.
    TypeError
        If `source` is of no kind that can be read.
    ImportError
        If the format needs a package that is not installed. The message names the extra.
    OSError
        If the file cannot be opened.

    See Also
    --------
    MLP.scaled : Fold in a scaling that was kept outside the file.

    Examples
    --------
    >>> import numpy as np, rectigauss as rg
    >>> weights = {"W1": np.ones((2, 3)), "b1": np.zeros(3), "W2": np.ones((3, 1)), "b2": [0.5]}
    >>> model = rg.load(weights, activation="relu")  # or rg.load("model.onnx")
    >>> model
    <MLP 2-3-1, activation=['relu']>
    >>> model([1.0, 2.0])
    array([9.5])
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable is {variable!r}; expected a dotted path, such as 'results.net'")
    request = LoadRequest(logits, activation, variable)
    try:
        with probe.unobserved(), assumptions.collected() as messages:
            if isinstance(source, str | os.PathLike):
                model = _read_file(Path(source), request)
                prefix = f"{source}: "
            else:
                model = _read_object(source, request)
                prefix = ""
    except Unsupported as error:
        raise ValueError(f"{error}{advice.remedy(source, error, request)}") from error
    for message in messages:
        warn(prefix + message)
    return model
