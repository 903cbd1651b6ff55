# A sweep holds a grid, and any settings of `egrsd train` as fixed values.

gamma:
  recipe: qwen3-8b-egrsd
  grid:
    gamma: [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
  checkpoints: all

window:
  recipe: qwen3-8b-egrsd
  grid:
    window: [0, 1, 3, 5, 7]

gamma-window:
  recipe: qwen3-8b-egrsd
  grid:
    gamma: [0.3, 0.5, 1.0]
    window: [0, 1, 3, 5, 7]
  benchmark: [aime24, aime25, hmmt25, minerva]

demo-methods:
  recipe: demo
  grid:
    method: [sft, grpo, reinforce, opsd, crisp, sdpo, rlsd, egrsd, cl-egrsd]
    seed: [0, 1, 2]
