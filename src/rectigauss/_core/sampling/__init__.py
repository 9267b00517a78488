"""The sampler behind `estimate`."""
