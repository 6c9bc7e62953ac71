"""What every dialect and provider shares. Knows no HTTP and no provider."""
