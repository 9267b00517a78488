"""The steps of gpu_report.py. Each module has a function `run`, which takes a `Bench`."""

LIBRARIES = {"cupy": "CuPy", "torch": "PyTorch", "jax": "JAX"}
SKIPPED = 77  # the exit status of a step that lacks a library, a device or a file
