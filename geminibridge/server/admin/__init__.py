"""The owner's routes: monitoring, the status page, and managing clients."""
