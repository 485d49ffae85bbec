"""Put a claim file onto its policies, and account for every claim."""
