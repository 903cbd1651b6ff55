#!/bin/bash
# sbatch launchers/slurm.sbatch --recipe qwen3-8b-cl-egrsd
#
# Submit from a shell in which the virtual environment is active. Five minutes before the time
# limit the run saves and the job goes back into the queue, to go on from that checkpoint.
# The memory is 48 GB a rank, for an 8B model whose weights a sleeping vLLM keeps on the host;
# `egrsd plan` estimates others. A flag of sbatch overrides each line: sbatch --mem=200G ...
#SBATCH --job-name=egrsd
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=384G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# A requeued job keeps its id, and so its folder, which must be on a disk that all nodes see.
# Since Slurm 22.05, srun may not inherit --cpus-per-task.
srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    egrsd train --output-dir "runs/slurm-$SLURM_JOB_ID" --resume "$@" &
step=$!

# srun passes USR1 on to every rank, whereas TERM would make it kill them.
ask_to_save() {
    interrupted=1
    kill -USR1 "$step" 2>/dev/null
}
warned= cancelled=
trap 'warned=1; ask_to_save' USR1
trap 'cancelled=1; ask_to_save' TERM INT

# A signal cuts a wait short, and the job would end with this script, in the middle of the save.
interrupted=1
while [ -n "$interrupted" ]; do
    interrupted=
    wait "$step"
    status=$?
done

# Slurm itself requeues a job that it preempts, and one that was cancelled must stay so.
if [ -n "$warned" ] && [ -z "$cancelled" ] && [ "$status" -ne 0 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
