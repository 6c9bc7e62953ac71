"""The one place that knows every dialect and every provider."""
