"""Ways to a model: each turns a Conversation into events."""
