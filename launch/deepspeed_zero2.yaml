# Gradients and optimiser are sharded. Needs the extra [deepspeed].
compute_environment: LOCAL_MACHINE
distributed_type: DEEPSPEED
num_processes: 8
num_machines: 1
mixed_precision: bf16
use_cpu: false
deepspeed_config:
  zero_stage: 2
  # One launcher on each node, as slurm.sh starts them.
  deepspeed_multinode_launcher: standard
