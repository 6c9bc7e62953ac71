"""What every dialect and provider shares. It names no vendor, and uses no web framework."""
