"""A multi-controller SDN control plane for os-ken."""
