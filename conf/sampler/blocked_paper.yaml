# As published: the blocks keep the order of their points.
defaults:
  - blocked

shuffle: false
