"""What the crystal is: frames, interfaces, bicrystals, force constants and sum rules."""
