"""The programs that compute forces, behind a common interface."""
