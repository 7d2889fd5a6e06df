"""WorkChains, engines and protocols. Load a WorkChain by its entry point, such as ``ilgf.study``."""
