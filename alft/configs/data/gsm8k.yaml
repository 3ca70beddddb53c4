defaults: [reasoning, _self_]
name: gsm8k
hub_id: openai/gsm8k
hub_config: main
