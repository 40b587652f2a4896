#!/bin/bash
# One shard per array task, all into one folder:
#     sbatch experiments/study.sbatch STUDY.toml DIR [flags of ccm run]
# Keep the array as 0 to N-1. Submitting again computes only what is missing.
#SBATCH --job-name=ccm
#SBATCH --array=0-7
#SBATCH --time=01:00:00
#SBATCH --cpus-per-task=1
#SBATCH --requeue
# On a GPU cluster, add --gpus-per-node=1 and your --partition, and raise --cpus-per-task:
# the cores draw the channels.

set -euo pipefail
exec ccm run "$1" --out "$2" --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
