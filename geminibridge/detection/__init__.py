"""Finds secrets in text, by rules alone. Nothing here guesses by entropy, or uses the network."""
