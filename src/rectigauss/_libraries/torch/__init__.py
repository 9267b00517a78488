"""PyTorch."""

from .library import DEVICE, HOST

__all__ = ["DEVICE", "HOST"]
