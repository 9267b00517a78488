"""PyTorch."""

from . import operators
from .library import DEVICE, HOST, library_on

__all__ = ["DEVICE", "HOST", "library_on", "operators"]
