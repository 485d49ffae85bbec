"""The GLM on arrays alone."""
