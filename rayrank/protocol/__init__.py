"""What groups and the coordinator say and do. No clock, socket, thread or Ray."""
