"""The checks that every request passes: Host and Origin, the token, and the rate limit."""
