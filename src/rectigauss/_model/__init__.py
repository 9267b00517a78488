"""The network, its activations and its weights."""
