# A copy of the model on each GPU. Pass --num_processes for another number of them.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 8
num_machines: 1
mixed_precision: bf16
use_cpu: false
