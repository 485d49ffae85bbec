"""Algorithms on arrays. Private.

Nothing here imports Polars, and SciPy is imported where it is used, to keep start-up quick.
"""
