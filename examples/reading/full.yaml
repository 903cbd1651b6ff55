# The same task with all of the model's weights trained. Run it from the repository's root.
extends: recipe.yaml
tuning: full
learning_rate: 5e-5

# With one rollout for each problem, full weights get no further than a guess among the facts.
advantage: group
