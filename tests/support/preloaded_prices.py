"""Reads the published prices on import, so that forked bridges inherit them."""

from geminibridge.providers.prices.published import exported

exported()
