"""Transports for the messenger."""
