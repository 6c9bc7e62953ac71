"""HTTP plumbing: connections, paths and request bodies."""
