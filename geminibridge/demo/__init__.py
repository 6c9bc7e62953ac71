"""The offline upstream of --demo and of the CLI's self-test."""
