"""Queries of the provenance database: results, costs, and stages to reuse."""
