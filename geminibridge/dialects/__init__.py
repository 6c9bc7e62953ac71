"""Wire formats: a request becomes a Conversation, and events become the answer."""
