"""Find where a completion gives its final answer."""
