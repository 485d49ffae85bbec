"""One file per model, and the protocol they share. Private: use the names in `polars_cred`."""
