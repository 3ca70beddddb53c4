# DDP over two machines of 8 GPUs, which must share the run's folder. On each machine, pass
# --machine_rank and the first one's --main_process_ip. slurm.sh does so.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_processes: 16
num_machines: 2
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: bf16
use_cpu: false
