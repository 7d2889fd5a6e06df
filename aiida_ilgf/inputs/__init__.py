"""User input: validated models, the notation of lengths and indices, YAML, and size limits."""
