#!/bin/bash
# One run over any number of nodes, which queues itself again until it has finished:
#   sbatch --nodes=2 launch/slurm.sh experiment=math
# Submit from the project's folder, with its environment active.
#SBATCH --job-name=alft
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

# A requeued job keeps its id, and so finds its own folder. A later output_dir=... overrides this.
arguments=("output_dir=runs/slurm-$SLURM_JOB_ID" resume=true "$@")
nodes=$(scontrol show hostnames "$SLURM_JOB_NODELIST")

# SLURM allows only its KillWait after SIGTERM, which may be too little to finish a step and save.
# The next job then goes on from the last periodic checkpoint.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-1800}
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1

# shellcheck disable=SC2016  # Each node must expand its own rank.
srun --kill-on-bad-exit bash -c 'exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' -- \
    --config_file "${LAUNCH_CONFIG:-launch/multi_node.yaml}" \
    --num_machines "$SLURM_NNODES" \
    --num_processes "$((SLURM_NNODES * SLURM_GPUS_ON_NODE))" \
    --main_process_ip "${nodes%%$'\n'*}" \
    -m alft.train "${arguments[@]}" &
wait $!
