"""Affine steps folded into the layers of a network, for the readers and for `MLP.scaled`."""
