"""One adapter per peer. Each function prepares a job, and gives the part to time."""
