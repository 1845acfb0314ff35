"""A user's own pairs of gridded fields: a target, and the condition to predict it from."""
