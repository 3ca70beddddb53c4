# Weights, gradients and optimiser are sharded. Sample with vLLM: trainer.use_vllm=true.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
num_processes: 8
num_machines: 1
mixed_precision: bf16
use_cpu: false
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: false
  # So that final/ loads with plain Transformers.
  fsdp_state_dict_type: FULL_STATE_DICT
