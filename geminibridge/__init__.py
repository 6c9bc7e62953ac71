"""GeminiBridge. `__version__` is the whole public Python surface; the rest is internal."""

__version__ = "2.3.0"
__all__ = ["__version__"]
