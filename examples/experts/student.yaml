# Both experts into one student, which reads no solution. Give --teachers reverse=... sort=...
extends: expert.yaml
method: opd
divergence: forward_kl
datasets: [runs/experts-data/reverse-train.jsonl, runs/experts-data/sort-train.jsonl]
max_completion_length: 14
max_steps: 600
