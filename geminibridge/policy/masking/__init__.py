"""Keeps secrets on this machine: the model gets a placeholder, and the tool the real value."""
