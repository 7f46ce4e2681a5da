"""What a network is made of: the lab file, the plan that it becomes, and unicast routes."""
