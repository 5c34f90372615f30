#!/bin/bash
# With `lenkf` on the PATH:  sbatch cluster/slurm.sbatch [JOB.toml]
# This job holds the client and the scheduler, and submits the workers. Submit it again to resume.
#SBATCH --job-name=lenkf
#SBATCH --cpus-per-task=1
#SBATCH --mem=1800M
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue

# With exec, the signal before the time limit reaches lenkf, which saves a checkpoint.
exec lenkf run "${1:-cluster/slurm.toml}"
