"""Test beds of real Open vSwitch and RabbitMQ."""
