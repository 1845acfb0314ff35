"""A conditional model over many cases: its ensembles for other tools, and its scores against the truth.

prediction, scoring, studies   `dqmc.predict`, `dqmc.score`, and both as studies
forecaster, outputs            one case's members, and the file of all
formulas, pooling, sums        each score's terms, and their weighted sums
scorecard, serial, storing     the scores with error bars over correlated dates, and their file
maps, report                   what a report pictures
"""
