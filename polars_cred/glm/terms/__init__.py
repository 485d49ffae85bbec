"""A file for each kind of term. Nothing outside this folder asks which kind a term is."""
