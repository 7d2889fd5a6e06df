"""What came out: displacement maps, the Nye tensor, the core's position, and plots."""
