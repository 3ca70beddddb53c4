"""From the Hub, a user's files or the built-in task to training and held-out prompts.

formats/                 files, folders and the Hub become rows
columns/                 rows with any column names become examples (examples.py)
sources.py               splits them into training and held-out examples; sums.py has the demo's
prompting.py             examples become prompts; summary.py says what was read
rendering.py, replies.py a prompt's tokens, and a completion's text
chats.py, paraphrases.py read chats and lists of wordings; cells.py reads a list in a CSV cell
targets.py, weights.py   read a target distribution
"""
