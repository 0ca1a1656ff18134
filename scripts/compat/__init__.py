"""The checks behind scripts/compat.sh."""
