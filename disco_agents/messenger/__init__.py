"""The bus between controllers, and the host of the agents that use it."""
