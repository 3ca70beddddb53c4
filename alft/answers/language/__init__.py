"""The characters, numerals and words that both finding and keys need to know."""
