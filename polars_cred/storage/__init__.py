"""What goes to disk: the saved file, a zip of JSON and Parquet, and arrays that wait there."""
