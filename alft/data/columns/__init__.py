"""From rows with any column names to questions and their labels."""
