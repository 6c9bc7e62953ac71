"""The Gemini CLI, made to send exactly the caller's request."""
