"""Credibility for several ratios at once."""
