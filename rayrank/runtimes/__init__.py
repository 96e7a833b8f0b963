"""The two drivers of the protocol: Ray actors, and seeded virtual time."""
