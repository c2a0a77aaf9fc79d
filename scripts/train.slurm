#!/usr/bin/env bash
# Train on 2 nodes of 4 GPUs:  sbatch scripts/train.slurm STORE CONFIG RUN
# The store and the run must be on a file system that all nodes share.
#SBATCH --job-name=megjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
# SIGTERM makes megjax save and exit, and --resume lets a requeued job go on.
#SBATCH --signal=TERM@120
#SBATCH --requeue
set -euo pipefail
srun --kill-on-bad-exit megjax --coordinator detect train "$1" --config "$2" --out "$3" --resume
