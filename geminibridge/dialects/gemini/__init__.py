"""Gemini's own spellings."""
