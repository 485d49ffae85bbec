"""Keys that a file, an encoding or a spreadsheet has respelled."""
