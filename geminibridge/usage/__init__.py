"""The usage file: one row for each generation, and never its text."""
