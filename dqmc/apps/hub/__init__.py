"""Models that were trained elsewhere: a sampling function, or a diffusers pipeline from a folder or the hub."""
