"""Real nodes on model switches and a virtual clock."""
