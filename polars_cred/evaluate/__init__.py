"""Exploration, selection and validation. Private: use `frame.cred`."""
