"""Hachemeister's credibility for regression lines."""
