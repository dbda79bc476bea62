"""The `disco` command."""
