"""What the providers have in common."""
