# python train.py --config-dir examples experiment=custom task=eight_schools
# python evaluate.py --config-dir examples experiment=custom task=eight_schools
defaults:
  - custom

log_prob:
  _target_: eight_schools.log_prob
  _partial_: true
dim: 10
constraints:
  1: positive
f: eight_schools.quantities
names: [mu, tau, theta_1]
exact: [4.396821, 3.597705, 6.211884]
