"""Putting a fit's rates on rows."""
