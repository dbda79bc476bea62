"""What a node knows, with typed change events."""
