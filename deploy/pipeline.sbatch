#!/bin/bash
# Runs a pipeline as a batch job, for sites that allow no long process on a login node:
#   sbatch deploy/pipeline.sbatch pipelines/cohort-slurm.yaml --set dataset=/data/study
# With a slurm section in the file, this job only directs the work, and submits the jobs that do it.
# Without one it computes by itself, so ask for more: sbatch --cpus-per-task=16 --mem=64G ...
#
#SBATCH --job-name=distrecon-run
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60
#SBATCH --requeue

# Submit from the environment that has distrecon: Slurm hands it on to this job and to the workers.
# exec lets the signal reach distrecon, which then cancels its workers. The same sbatch line resumes.
exec distrecon run "$@"
