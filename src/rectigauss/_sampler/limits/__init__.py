"""The probability that an output crosses a limit, by importance sampling in the one loop.

    proof.py      Bounds on a network, which decide the points that are far from every limit.
    margin.py     The model: how far a draw is beyond the limits, as one number.
    search.py     Finds the regions in which the limits are crossed.
    mixture.py    The proposal, with one component at each region.
    task.py       Takes a block of points through those steps.

The statistic is in statistics/exceedance.py. We always estimate the rarer of the two sides, inside
or outside the limits, and call a draw on that side a *hit*. All of this runs in NumPy.
"""
