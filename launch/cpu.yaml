# Two CPU processes, to try a distributed run on a laptop. Accelerate starts several processes only
# for MULTI_GPU; gpu_ids hides any GPU from them, so alft takes the CPU and they meet over Gloo.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 2
num_machines: 1
gpu_ids: "-1,-1"  # Accelerate refuses fewer than two.
mixed_precision: "no"
use_cpu: false
