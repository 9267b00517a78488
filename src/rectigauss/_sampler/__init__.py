"""Every result that has no closed form comes from here, with its standard error.

One loop (loop.py) drives five parts, and any of them can be exchanged without the others:

    inputs.py, effects.py      Reduce every form of uncertainty to x = mean + u @ loading.
    draws.py, importance.py    Give weighted draws of z, the normal scores of the components u.
    models/                    Evaluate the outputs y at those draws, beside a control variate g.
    statistics/                Estimate what the caller asked for, with its standard error.
    stopping.py, floors.py     Say when a point has drawn enough.

call.py chooses between the exact route, the fused kernel and this loop. tasks.py assembles the
parts for one block of points, and limits/ does the same for the probability of crossing a limit.

Throughout, n points have m inputs and q outputs each, and u has k components. The first axis of an
array runs over the points, and the last over the draws.
"""
