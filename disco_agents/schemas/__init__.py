"""Validated shapes of configuration, bus messages and API bodies."""
