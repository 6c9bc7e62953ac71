"""Providers that speak HTTP to their upstream."""
