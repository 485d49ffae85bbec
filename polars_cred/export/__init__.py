"""Fits and tariffs in the forms that other programs read."""
