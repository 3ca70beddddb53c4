# Your own prompts, used as they are. Set data.path, or data.hub_id.
name: file
