"""The strict stand-in for Google's API. It refuses what Google would."""
