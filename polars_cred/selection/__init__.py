"""Which terms a GLM should have, and how well it fits."""
