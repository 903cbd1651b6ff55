# The same task with all of the model's weights trained. Run it from the repository's root.
extends: recipe.yaml
tuning: full
learning_rate: 2e-5
