"""How a bicrystal responds: half-crystals, elasticity and the Green's function."""
