#!/bin/bash
# Submit with `sbatch runs/slurm.sh`, and again if it runs out of time: the same command resumes.
# docs/performance.md projects its cost.
#SBATCH --job-name=eustace
#SBATCH --ntasks=512
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=8G
#SBATCH --time=03:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the MPI that mpi4py was built against (docs/clusters.md).
module load openmpi
source "$HOME/eustace/.venv/bin/activate"

srun eustace run "$SCRATCH/ghcnd/by_year" "$SCRATCH/icoads" \
    --stations "$SCRATCH/ghcnd/ghcnd-stations.txt" \
    --config runs/configs/full_record.toml \
    --out "$SCRATCH/eustace-tas"
