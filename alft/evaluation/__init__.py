"""Sample held-out prompts and read their answers, with or without a trainer."""
