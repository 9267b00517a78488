"""A fixed number of draws, for results that can be traced and differentiated.

The loop of the sampler looks at its errors, and moves its draws with the point. Here nothing
depends on a value. `design.py` makes the draws once, in NumPy. `errors.py` takes them to the inputs
and `statistics.py` sums the outputs, both in the caller's own array library.
"""
