"""Pure path algorithms: no I/O and no clock."""
