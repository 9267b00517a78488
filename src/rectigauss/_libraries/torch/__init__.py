"""The adapter for PyTorch."""

import torch

from .. import versions

versions.check(torch, "torch")

from . import operators  # noqa: E402
from .library import DEVICE, HOST, library_on  # noqa: E402

__all__ = ["DEVICE", "HOST", "library_on", "operators"]
