"""The default route: the Gemini CLI addresses and signs each request, and the tap sends it."""
