# The weights are sharded too. Needs the extra [deepspeed].
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
num_processes: 8
num_machines: 1
mixed_precision: bf16
use_cpu: false
deepspeed_config:
  zero_stage: 3
  zero3_init_flag: true
  # So that final/ loads with plain Transformers.
  zero3_save_16bit_model: true
  # One launcher on each node, as slurm.sh starts them.
  deepspeed_multinode_launcher: standard
