"""Settings, the state folder, and the files that users write."""
