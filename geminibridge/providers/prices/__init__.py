"""The prices that providers publish, as the genai-prices package has collected them."""
