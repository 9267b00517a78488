"""Who computes: the portable core, the CPU kernels or the CUDA kernels."""
