"""Groups and the coordinator as Ray actors."""
