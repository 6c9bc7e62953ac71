"""A real Ollama as an upstream."""
