"""Bounds on the largest of several ratios. It is at most t exactly where every N - t D <= 0, which is linear in z."""
