"""The GLM, with credibility for factors of many levels."""
