"""End-to-end tests that take seconds each: a browser, a CLI of their own, or many commands."""
