#!/usr/bin/env bash
# The topological susceptibility of SU(3) at beta = 6.4 on 32^4, with a replica on each of 16 GPUs.
# Set your account and partition, and `sbatch examples/topology_pod.sh`. Submit it again to resume,
# or with a larger N to extend. This script has not been run on a real cluster.
#SBATCH --job-name=lqflow-topology
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=24:00:00
#SBATCH --signal=TERM@600
set -euo pipefail

RUN=${RUN:-$PWD/runs/topology}

# The layers train on 6^4, and serve any larger lattice of even extents.
srun lqflow train su3-4d-defect --out "$RUN/flow" --detect-cluster --set train.batch=16 \
    --set target.beta=6.4 --set prior.beta=6.4 --set prior.defect.size=3

# The flow time lies a little beyond t0, which is near 11 at this coupling.
srun lqflow temper --detect-cluster --lattice 32x32x32x32 --beta 6.4 --defect 3 --replicas 16 \
    --flow "$RUN/flow" --updates 10 --overrelaxation 8 --thermalisation 2000 -n "${N:-2000}" \
    --flow-time 12 --save "$RUN/ensemble" --format none
