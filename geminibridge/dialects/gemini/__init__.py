"""Gemini's own API, and its spellings that callers mix into other dialects."""
