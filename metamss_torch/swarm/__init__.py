"""The swarms of many searches. They know structures and scores, and nothing of what those mean."""
