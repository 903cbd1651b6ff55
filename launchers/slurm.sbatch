#!/bin/bash
# sbatch launchers/slurm.sbatch --recipe qwen3-8b-cl-egrsd
#
# Submit from a shell in which the virtual environment is active. Five minutes before the time
# limit the run saves and the job goes back into the queue, to go on from that checkpoint.
# The memory is 48 GB a rank, for an 8B model whose weights a sleeping vLLM keeps on the host;
# `egrsd plan` estimates others. A flag of sbatch overrides each line: sbatch --mem=200G ...
#
# SERVER_NODES=1 sbatch launchers/slurm.sbatch --recipe qwen3-8b-cl-egrsd --max-lag 1
#
# That gives the last node to vLLM servers, which sample while the others train. Each server has
# SERVER_GPUS GPUs (1), and their ports count up from SERVER_PORT (8000).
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

# One server, which is started again if it fails. Its command is the first argument.
serve() {
    local gpus=${SERVER_GPUS:-1} port=$((${SERVER_PORT:-8000} + SLURM_LOCALID))
    if [ -n "${CUDA_VISIBLE_DEVICES:-}" ]; then
        local first=$((SLURM_LOCALID * gpus + 1))
        CUDA_VISIBLE_DEVICES=$(cut -d, -f"$first-$((first + gpus - 1))" <<<"$CUDA_VISIBLE_DEVICES")
    fi
    for _ in 1 2 3 4; do
        eval "$1 --port $port --tensor-parallel-size $gpus"
    done
}

trainers=() servers=()
if [ "${SERVER_NODES:-0}" -gt 0 ]; then
    mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
    left=$((${#nodes[@]} - SERVER_NODES)) each=$((SLURM_NTASKS_PER_NODE / ${SERVER_GPUS:-1}))
    if [ "$left" -lt 1 ] || [ "$each" -lt 1 ]; then
        echo "SERVER_NODES must leave a node for the trainer, and SERVER_GPUS must fit a node." >&2
        exit 2
    fi
    command=$(egrsd servers "$@") || exit
    export VLLM_API_KEY=${VLLM_API_KEY:-$(head -c 24 /dev/urandom | base64)}
    export -f serve
    srun --nodelist="$(IFS=,; echo "${nodes[*]:left}")" --nodes="$SERVER_NODES" \
        --ntasks=$((SERVER_NODES * each)) --ntasks-per-node="$each" --kill-on-bad-exit=0 --wait=0 \
        --cpus-per-task=$((${SLURM_CPUS_PER_TASK:-1} * ${SERVER_GPUS:-1})) \
        --output="slurm-$SLURM_JOB_ID-server-%t.out" bash -c 'serve "$1"' serve "$command" &
    serving=$!
    servers=(--rollout-server)
    for node in "${nodes[@]:left}"; do
        for ((at = 0; at < each; at++)); do
            servers+=("http://$node:$((${SERVER_PORT:-8000} + at))")
            # After half an hour, the trainer starts with the servers that are there.
            until curl --silent --fail --max-time 5 --noproxy '*' "${servers[-1]}/health"; do
                kill -0 "$serving" 2>/dev/null && [ "$SECONDS" -lt 1800 ] && sleep 2 || break
            done
        done
    done
    trainers=(--nodelist="$(IFS=,; echo "${nodes[*]:0:left}")" --nodes="$left")
    trainers+=(--ntasks=$((left * SLURM_NTASKS_PER_NODE)))
fi

# A requeued job keeps its id, and so its folder, which must be on a disk that all nodes see.
# Since Slurm 22.05, srun may not inherit --cpus-per-task.
srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" ${trainers[@]+"${trainers[@]}"} \
    egrsd train --output-dir "runs/slurm-$SLURM_JOB_ID" --resume "$@" ${servers[@]+"${servers[@]}"} &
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
