"""Keys to integer codes."""
