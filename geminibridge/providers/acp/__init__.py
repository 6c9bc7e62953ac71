"""The Agent Client Protocol: warm child processes that answer prompts."""
