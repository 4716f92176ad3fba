#!/usr/bin/env bash
# Train and sample on GPU nodes under Slurm, with one process for each GPU. Install with
# `pip install '.[cuda]'`, set your account and partition, and `sbatch examples/slurm_gpu.sh`.
# This script has not been run on a real cluster.
#SBATCH --job-name=lqflow
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

RUN=${RUN:-runs/su3-4d-best}

# --requeue covers pre-emption, but not the time limit. Two minutes before that, lqflow gets
# SIGTERM, stores its state and exits with 143. The job then queues itself again, and resumes.
step() {
    local status=0
    srun --kill-on-bad-exit "$@" || status=$?
    if [ "$status" = 143 ]; then
        scontrol requeue "$SLURM_JOB_ID"
    fi
    return "$status"
}

step lqflow train su3-4d-best --out "$RUN" --detect-cluster \
    --set train.lattice=8x8x8x8 --set train.batch=64
step lqflow sample "$RUN" --detect-cluster \
    --lattice 16x16x16x16 -n 4096 --save "$RUN/samples" --format none
