#!/usr/bin/env bash
# Share a study among 8 tasks of one GPU each:  sbatch scripts/study.slurm STORE CONFIG FOLDER
# The store and the folder must be on a file system that all nodes share, and that locks files.
# Tasks may start at any time. To add more, submit the same command again.
#SBATCH --job-name=megjax-study
#SBATCH --array=1-8
#SBATCH --gpus=1
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
# SIGTERM makes megjax save and exit, and another task then goes on with its run.
#SBATCH --signal=TERM@120
#SBATCH --requeue
set -euo pipefail
srun megjax study "$1" --config "$2" --out "$3" --resume
