"""Time steps, on blocks of particles. Nothing here knows of observations."""
