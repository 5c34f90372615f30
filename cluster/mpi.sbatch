#!/bin/bash
# With `lenkf` on the PATH:  sbatch cluster/mpi.sbatch [JOB.toml]
# One allocation holds the whole cluster. Submit it again to resume.
#SBATCH --job-name=lenkf
#SBATCH --ntasks=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue

exec mpirun lenkf run "${1:-cluster/mpi.toml}"
