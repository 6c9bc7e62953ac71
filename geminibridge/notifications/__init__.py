"""Tells the owner of what goes wrong while nobody watches."""
