"""From config files and a command's overrides to checked settings."""
