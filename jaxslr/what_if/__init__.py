"""Questions that are answered by solving again: which plan to keep, which comes second, and where the plan changes.

All of it is built on `solve`, which knows nothing of it.
"""
