# The same task with all of the model's weights trained. Run it from the repository's root.
extends: recipe.yaml
tuning: full
learning_rate: 5e-5

# With one rollout for each problem, full weights settle on naming the city whatever was asked.
advantage: group
