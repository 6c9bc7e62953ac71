"""Gemini's wire format, shared by the CLI route and the direct API."""
