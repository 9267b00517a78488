"""The engines, which do the computing: the portable core, the CPU kernels and the CUDA kernels."""
