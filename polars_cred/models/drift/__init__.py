"""`decay=`: a risk that drifts, so that a group's recent periods say more than its old ones."""
