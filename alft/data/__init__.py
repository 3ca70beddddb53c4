"""From the Hub, a user's files or the built-in task to training and held-out prompts."""
