"""Google: Gemini's wire format, the direct API, signing in, and the Gemini CLI."""
