"""The HTTP front: guards, routes, monitoring and the life of the process."""
