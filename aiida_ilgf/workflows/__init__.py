"""WorkChains, engines and protocols."""
