"""Columns and their checks, keys, and the sums taken from rows. Private."""
