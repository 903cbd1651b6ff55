# The second benchmark: questions that have nothing to do with the task, with their own grader.
name: ordinary
benchmark: runs/json-calls-data/ordinary-test.jsonl
student_template: "{problem}"
reward_function: examples/json_calls/rewards.py:plain_words
