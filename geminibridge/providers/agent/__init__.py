"""Plain ACP: the signed-in Gemini CLI, or any other agent."""
