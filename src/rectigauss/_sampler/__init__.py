"""The sampler behind `estimate`, in four parts that know little of each other.

draws.py gives uniform numbers, distribution.py makes weighted values z of them, an integrand
(integrand.py) gives the outputs at z, and stopping.py says when a point has drawn enough.
rounds.py drives the four.
"""
