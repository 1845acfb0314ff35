"""Changes of variables between a user's samples and the roughly standard ones that a network models."""
