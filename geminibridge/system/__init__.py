"""Files, programs and processes, on each operating system."""
