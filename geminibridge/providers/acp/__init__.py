"""Agents that speak the Agent Client Protocol: their processes, their pool and their provider."""
