"""The potential that is learned from the force calls."""
