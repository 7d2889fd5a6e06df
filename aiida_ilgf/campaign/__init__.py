"""Campaigns of many studies in an AiiDA profile: their plan, their states and their table of results."""
