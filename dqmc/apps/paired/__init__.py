"""A user's own pairs of gridded fields: a target, and the condition to predict it from.

task, fields                 `experiment=paired`, and its examples on one grid at the same times
opening, clocks, variables   the files, read one time at a time
regridding, conditions       a condition on its target's grid, in training and for a trained model
regression, bounds           the linear fit whose errors the network models
model, calibrating           the trained model, and the factors on its noise
"""
