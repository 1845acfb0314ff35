# With prediction=drift, the ODE's field and all its derivatives are bounded, as the convergence theorem assumes.
defaults:
  - mlp

bound: 8.0
