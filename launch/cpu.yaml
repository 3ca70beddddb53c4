# Two CPU processes, to try a distributed run on a laptop. Accelerate starts several processes only
# for MULTI_GPU; alft then finds that there is no GPU, and they meet over Gloo.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 2
num_machines: 1
mixed_precision: "no"
use_cpu: false
