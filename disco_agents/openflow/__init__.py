"""Everything that talks to switches or decides what they hold."""
