"""From what the caller passed to a batch of points.

An argument passes once through five stages, which have a folder each: read, align, convert, check
and batch. stages.py calls them in that order. The other modules here hold `Effect`, the types that
an editor shows, and the arguments that only one call has.
"""
