"""How well models rate rows that their fits never saw."""
