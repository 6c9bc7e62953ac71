"""Plain data about one vendor, which dialects and settings fill in and providers read."""
