"""The saved file: a zip of one JSON manifest and Parquet tables."""
