#!/usr/bin/env bash
# Pretrains on two nodes of eight GPUs:  sbatch pretrain.sbatch SHARDS RUN
# Activate omni-fm's environment first. SHARDS and RUN must be visible from every node.
#SBATCH --job-name=omni-fm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Two minutes before the time is up, the tasks are told to save and stop.
#SBATCH --signal=USR1@120

srun omni-fm pretrain omni2-base --shards "$1" --out "$2"
status=$?

# 138 is 128 + SIGUSR1: the run is saved, and the same command carries it on.
if [ "$status" -eq 138 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
