"""A fixed number of draws, for results that can be traced and differentiated.

The loop of the sampler looks at its errors, and moves its draws with the point. Here nothing
depends on a value. `design.py` makes the draws once, in NumPy. The rest runs in the caller's array
library: `errors.py` takes the draws to the inputs, `models.py` to the outputs, and `statistics.py`
to the results.
"""
