#!/usr/bin/env bash
# Train and sample on a Cloud TPU pod slice. Run it from a clone on your own computer:
#     TPU=my-pod ZONE=us-central2-b examples/tpu_pod.sh
# This script has not been run on a real pod.
set -euo pipefail

: "${TPU:?name the pod}" "${ZONE:?name its zone}"
# The host that JAX numbers 0 keeps the run, and that need not be the same worker after a restart.
# Put RUN on a disk that all workers mount, and that outlives the pod.
RUN=${RUN:-/mnt/shared/su3-4d-best}

on_all_workers() {
    gcloud compute tpus tpu-vm ssh "$TPU" --zone "$ZONE" --worker=all --command "$1"
}

# The workers' own python3 may be 3.10, which is too old, so uv fetches another.
source=$(mktemp -d)/lqflow.tar.gz
git archive --prefix=lqflow/ --output "$source" HEAD
gcloud compute tpus tpu-vm scp "$source" "$TPU": --zone "$ZONE" --worker=all
on_all_workers "tar -xzf lqflow.tar.gz && python3 -m pip install --user uv \
    && python3 -m uv venv --allow-existing --python 3.12 lqflow-env \
    && python3 -m uv pip install --python lqflow-env/bin/python './lqflow[tpu]'"

# Both commands resume. A TPU has no double-precision complex numbers.
on_all_workers "lqflow-env/bin/lqflow train su3-4d-best --out $RUN --detect-cluster \
    --set train.lattice=8x8x8x8 --set train.batch=64"
on_all_workers "lqflow-env/bin/lqflow sample $RUN --detect-cluster --precision single \
    --lattice 16x16x16x16 -n 4096 --save $RUN/samples --format none"
